"""Add a guaranteed error bound to an ordinary DOLFINx script: a steel beam that hangs from a wall by one end.

The first part knows nothing of dualfem. It finds the quadratic u that is zero on the wall and has

    integral of stress(u) : grad v = integral of weight . v        for all such v.

The last lines state the same problem to dualfem, and `certify` bounds the error of that u. The units are m and Pa.
"""

import argparse

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, default=6, help="across the beam")
parser.add_argument("--quick", action="store_const", const=1, dest="cells", help="one cell across")
n = parser.parse_args().cells

# An ordinary DOLFINx script.
E, nu, weight = 210e9, 0.3, (0.0, 0.0, -77e3)
mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (1, 0.2, 0.2)], (5 * n, n, n))
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stress = E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(3))
held = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
uh = dolfinx.fem.petsc.LinearProblem(
    ufl.inner(stress, ufl.grad(v)) * ufl.dx,
    ufl.dot(dolfinx.fem.Constant(mesh, weight), v) * ufl.dx,
    bcs=[dolfinx.fem.dirichletbc(np.zeros(3), held, V)],
    petsc_options={"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    petsc_options_prefix="beam_",
).solve()

# The bound.
domain = df.Domain(mesh, boundaries={"wall": lambda x: np.isclose(x[0], 0)})
problem = df.Elasticity(domain, df.Isotropic(E, nu), supports=[df.Fixed("wall")], loads=[df.BodyForce(weight)])
result = df.certify(problem, uh)
if mesh.comm.rank == 0:
    print(result)
