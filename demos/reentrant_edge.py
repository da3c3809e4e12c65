"""Adapt a 3D body with a re-entrant edge, to over a million unknowns if asked: --unknowns 2000000.

An L-shaped block stands on the end of one arm, and the end of the other is pulled down and sideways. Along the
inner edge the stress grows like r^-0.46, so with uniform meshes the error falls only like unknowns^-0.18. The
bound from vertex patches finds that edge and the rim of the clamped foot. Above 40,000 unknowns the displacement
comes from conjugate gradients with multigrid, so time and memory grow about as the mesh does.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--unknowns", type=int, default=100_000, help="the most to solve for")
parser.add_argument("--tolerance", type=float, default=0.001, help="the relative error at which to stop sooner")
parser.add_argument("--checkpoint", type=Path, metavar="FOLDER", help="save each step there, and resume from it")
parser.add_argument("--output", type=Path, default=Path("results/reentrant_edge"), metavar="FOLDER")
parser.add_argument("--quick", action="store_const", const=2_000, dest="unknowns", help="stop at 2,000 unknowns")
options = parser.parse_args()

box = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (2, 1, 2)], (4, 2, 4))
middles = dolfinx.mesh.compute_midpoints(box, 3, np.arange(box.topology.index_map(3).size_local, dtype=np.int32))
kept = np.flatnonzero((middles[:, 0] < 1) | (middles[:, 2] > 1)).astype(np.int32)
mesh = dolfinx.mesh.create_submesh(box, 3, kept)[0]
problem = df.Elasticity(
    df.Domain(mesh, {"foot": lambda x: np.isclose(x[2], 0), "tip": lambda x: np.isclose(x[0], 2)}),
    material=df.Isotropic(E=1000, nu=0.3),
    supports=[df.Fixed("foot")],
    loads=[df.Traction("tip", (0, 0.2, -1))],
)
run = df.adapt(problem, options.tolerance, fraction=0.4, max_dofs=options.unknowns, checkpoint=options.checkpoint)

df.plot(run, options.output / "stress.png", view=(1, -1.3, -0.5), edges=True)
df.plot_convergence(run, options.output / "convergence.png")
df.write_history(run, options.output / "history.csv")
