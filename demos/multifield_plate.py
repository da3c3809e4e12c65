"""Example 2 of Beltrán and Alarcón: a clamped disc with a force P = 10 at its centre.

The moments are singular under the force. The deflection there is w = P R^2 / (16 pi D) = 0.1697, and a quarter
of the disc stores U = 0.2122. Starting from two triangles, P9 elements are refined where their error density is
high and along the rim. Then P12 and P18 take their place. The plot shows the estimate

    epsilon = Pi_P - Pi_gamma

beside the two errors |Pi_gamma - Pi| and |Pi_P - Pi|, where Pi = -U. At the higher orders the straight sides on
the rim, which the estimate does not see, make up most of these errors.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.figure import Figure

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="stop at a coarser mesh")
parser.add_argument("--output", type=Path, default=Path("results/multifield_plate"), metavar="FOLDER")
options = parser.parse_args()

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
mesh.geometry.x[np.isclose(mesh.geometry.x.sum(axis=1), 2)] *= np.sqrt(0.5)
edges = {f"axis {i}": lambda x, i=i: np.isclose(x[i], 0) for i in (0, 1)}
edges["rim"] = lambda x: np.isclose(np.hypot(x[0], x[1]), 1)
plate = df.KirchhoffPlate(
    df.Domain(mesh, edges, projections={"rim": lambda x: x / np.hypot(x[0], x[1])}),
    material=df.Isotropic(E=12 * (1 - 0.3**2) / (0.853 * 0.01**3), nu=0.3),  # R^2 / D = 0.853
    thickness=0.01,
    supports=[df.Clamped("rim"), df.Symmetric(["axis 0", "axis 1"])],
    loads=[df.PointLoad((0, 0), 10 / 4)],
)
exact = 10 / 8 * 10 * 0.853 / (16 * np.pi)

figure = Figure(figsize=(9, 7), layout="constrained")
for gamma, panel in zip((0.1, 0.3, 0.5, 0.8), figure.subplots(2, 2, sharex=True, sharey=True).flat, strict=True):
    tolerance, switch = (0.02, 0.5) if options.quick else (0.002 * gamma**0.5, 0.1 * gamma**0.5)
    run = df.adapt_hp(plate, tolerance, h_tolerance=switch, gamma=gamma, verbose=gamma == 0.5)
    unknowns, error, energy = np.transpose([(step.num_dofs, step.error, step.strain_energy) for step in run.steps])
    epsilon, excess = error**2 / 2, exact - energy  # Pi_gamma is minus the strain energy
    panel.loglog(unknowns, epsilon, "o-", label=r"estimate $\Pi_P - \Pi_\gamma$")
    panel.loglog(unknowns, abs(excess), "s--", label=r"error 1, $|\Pi_\gamma - \Pi|$")
    panel.loglog(unknowns, abs(excess + epsilon), "^:", label=r"error 2, $|\Pi_P - \Pi|$")
    panel.set(title=rf"$\gamma$ = {gamma}", xlabel="unknowns", ylabel="energy")
    panel.label_outer()
    deflection = mesh.comm.allreduce(run.final.solution.deflection.x.array.max(initial=0), op=MPI.MAX)
    if mesh.comm.rank == 0:
        print(f"gamma = {gamma}: w = {deflection:.5f}, U = {energy[-1]:.5f} with {unknowns[-1]:.0f} unknowns")
figure.axes[0].legend()

for what in ("mesh", "deflection", "moments"):
    df.plot(run, options.output / f"{what}.png", what=what)
df.write_results(run, options.output / "plate.vtu")
if mesh.comm.rank == 0:
    figure.savefig(options.output / "errors.png", dpi=120)
    print(f"The pictures and the file for ParaView are in {options.output}")
