"""Example 1 of Beltrán and Alarcón: a square sheet with the stresses s_xx = y^2, s_yy = -x^2.

A multifield element makes Pi_gamma = (1 - gamma) Pi_P + gamma Pi_R stationary, a blend of the potential energy
and the Hellinger-Reissner functional. Both have the value Pi = -7/30 at the exact solution, so their difference

    epsilon = Pi_P - Pi_gamma

estimates the two errors |Pi_gamma - Pi| and |Pi_P - Pi|. The plot shows all three as N4 elements are refined by
their error density. The displacement is cubic, so raising the order of one element ends at the exact solution.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.figure import Figure

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="take fewer steps")
parser.add_argument("--output", type=Path, default=Path("results/multifield_plane"), metavar="FOLDER")
options = parser.parse_args()

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1, dolfinx.mesh.CellType.quadrilateral)
edges = {f"{'xy'[i]} = {at}": lambda x, i=i, at=at: np.isclose(x[i], at) for i in (0, 1) for at in (0, 1)}
sheet = df.Elasticity(
    df.Domain(mesh, edges),
    material=df.Isotropic(E=1, nu=0.3),
    plane="stress",
    supports=[df.Sliding(["x = 0", "y = 0"])],
    loads=[df.Traction("x = 1", lambda x: (x[1] ** 2, 0)), df.Traction("y = 1", lambda x: (0, -(x[0] ** 2)))],
)
df.adapt_hp(sheet, 0.2 if options.quick else 1e-10, h_tolerance=1)

figure = Figure(figsize=(9, 7), layout="constrained")
for gamma, panel in zip((0.1, 0.3, 0.5, 0.8), figure.subplots(2, 2, sharex=True, sharey=True).flat, strict=True):
    run = df.adapt_hp(sheet, 1e-6, gamma=gamma, max_steps=3 if options.quick else 8, verbose=False)
    unknowns, error, energy = np.transpose([(step.num_dofs, step.error, step.strain_energy) for step in run.steps])
    epsilon, excess = error**2 / 2, 7 / 30 - energy  # Pi_gamma is minus the strain energy
    panel.loglog(unknowns, epsilon, "o-", label=r"estimate $\Pi_P - \Pi_\gamma$")
    panel.loglog(unknowns, abs(excess), "s--", label=r"error 1, $|\Pi_\gamma - \Pi|$")
    panel.loglog(unknowns, abs(excess + epsilon), "^:", label=r"error 2, $|\Pi_P - \Pi|$")
    panel.set(title=rf"$\gamma$ = {gamma}", xlabel="unknowns", ylabel="energy")
    panel.label_outer()
figure.axes[0].legend()

df.plot(run, options.output / "indicators.png", what="indicators")
if mesh.comm.rank == 0:
    figure.savefig(options.output / "errors.png", dpi=120)
    print(f"The pictures are in {options.output}")
