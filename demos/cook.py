"""Cook's membrane: adaptive against uniform refinement, with the strain energy enclosed at every step.

A tapered panel is clamped at x = 0 and sheared by a unit force at x = 48. At the upper clamped corner the stress
grows like r^(lambda - 1), so with N unknowns of degree p the error falls like

    N^(-lambda / 2) on uniform meshes,        N^(-p / 2) on adapted ones.

Williams's equation gives lambda. The size ratios of Pereira and Almeida (2003) use it to reach the tolerance in
a few steps. Each step encloses the strain energy, which is 12.02080309 from very fine meshes.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--tolerance", type=float, default=1e-3, help="the relative error to guarantee")
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--output", type=Path, default=Path("results/cook"), metavar="FOLDER")
parser.add_argument("--quick", action="store_true", help="stop at an error of 5%%")
options = parser.parse_args()
tolerance = 0.05 if options.quick else options.tolerance

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
s, t = mesh.geometry.x[:, :2].T
mesh.geometry.x[:, :2] = np.stack([48 * s, 44 * s + t * (44 - 28 * s)], axis=1)
domain = df.Domain(mesh, {"clamp": lambda x: np.isclose(x[0], 0), "tip": lambda x: np.isclose(x[0], 48)})
supports, loads = [df.Fixed("clamp")], [df.Traction("tip", (0, 1 / 16))]
problem = df.Elasticity(domain, df.Isotropic(E=1, nu=1 / 3), plane="stress", supports=supports, loads=loads)

strategies = {"uniform": {"fraction": 1, "max_dofs": 20_000}, "bulk": {}, "sizes": {"marking": "sizes"}}
runs = {
    name: df.adapt(problem, tolerance, options.degree, verbose=False, **how) for name, how in strategies.items()
}
corners = df.singular_corners(problem)
if domain.comm.rank == 0:
    print(*(f"lambda = {corner.strength:.4f} at {corner.point}" for corner in corners), sep="\n")
    print(*(f"\n{name}: {run}" for name, run in runs.items()), sep="\n")

df.plot_convergence(runs, options.output / "convergence.png", title="Cook's membrane")
df.plot(runs["bulk"], options.output / "mesh.png", what="mesh")
