"""Count and draw spurious kinematic modes, and test loads against them.

A spurious mode is a displacement v of the sides that is not rigid, and on which no stress does work: D^T v = 0.
A load g can be carried only if g . v = 0 for every mode. Macro-elements keep their modes inside, where no load
reaches them. The pictures follow Figs. 1, 2 and 8 of Maunder, Almeida and Ramsay (1996).
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="leave the tetrahedron out")
parser.add_argument("--output", type=Path, default=Path("results/spurious_modes"), metavar="FOLDER")
options = parser.parse_args()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None

elements = {
    "triangle": df.spurious_modes("triangle", 1, element="primitive"),
    "benign": df.spurious_modes("quadrilateral", 1),
    "malignant": df.spurious_modes("quadrilateral", 1, inner_point=(0.35, 0.6)),
}
if not options.quick:
    elements["tetrahedron"] = df.spurious_modes("tetrahedron", 1, element="primitive")
for name, modes in elements.items():
    say(f"{name}: {modes}")
    df.plot_sides(modes, options.output / f"{name}.png")

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
domain = df.Domain(mesh, {"wall": lambda x: np.isclose(x[0], 0), "end": lambda x: np.isclose(x[0], 1)})
pulled = df.Elasticity(domain, df.Isotropic(1, 0.3), "stress", 1, [df.Fixed("wall")], [df.Traction("end", (1, 0))])
sheared = pulled.replace(loads=[df.Traction("end", (0, -1))])
modes = df.spurious_modes(pulled, 1, element="primitive")
say(f"cantilever: {modes}")
say(f"  it admits a pull: {modes.admits(pulled)}, and a shear that reaches its corners: {modes.admits(sheared)}")
df.plot_sides(df.solve_equilibrium(sheared, 1), options.output / "sides.png")
say(f"The pictures are in {options.output}")
