"""Extend the hybrid forms of the equilibrium elements: a strip on an elastic foundation, with springs at one end.

The foundation pulls back with the force k u per volume, and the springs at x = 0 with the traction c u:

    div s = k u  in the strip,      s n = -c u  at x = 0,      s n = (1, 0)  at x = 4.

Each is one more bilinear form. With E = 1, nu = 0 and b^2 = k, the exact stress is

    s_xx = (b sinh(b x) + c cosh(b x)) / (b sinh(4 b) + c cosh(4 b)).
"""

import argparse

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="degree 2 only")
options = parser.parse_args()
b, c = 0.5, 2.0


class OnSprings(df.HybridForms):
    def cell_stiffness(self, displacement, test, parts):
        return b**2 * ufl.dot(displacement, test) * parts.dx

    def side_stiffness(self, side_displacement, test, parts):
        return c * parts.on("springs") * ufl.dot(side_displacement, test) * parts.ds


mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (4, 1), dolfinx.mesh.CellType.quadrilateral)
domain = df.Domain(mesh, {"springs": lambda x: np.isclose(x[0], 0), "end": lambda x: np.isclose(x[0], 4)})
problem = df.Elasticity(domain, df.Isotropic(E=1, nu=0), plane="stress", loads=[df.Traction("end", (1, 0))])

x = np.linspace(0, 4, 41)
exact = (b * np.sinh(b * x) + c * np.cosh(b * x)) / (b * np.sinh(4 * b) + c * np.cosh(4 * b))
for degree in [2] if options.quick else [1, 2, 3, 4]:
    solution = df.solve_equilibrium(problem, degree, forms=OnSprings())
    stress = solution.stress_at(np.column_stack([x, np.full_like(x, 0.3)]))[:, 0, 0]
    if MPI.COMM_WORLD.rank == 0:
        print(f"degree {degree}: the largest error of s_xx is {np.abs(stress - exact).max():.1e}")
