"""The clamped square and cube that the benchmarks share, with a solve in plain DOLFINx to compare with."""

import time

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import dualfem as df

COMM = MPI.COMM_WORLD

#: The squared energy norm of the exact solution, by dimension and Poisson's ratio.
SQUARED_NORM = {(2, 0.3): 0.04250930, (2, 0.4999): 4.99682e-5, (3, 0.3): 0.0305204}

SOLVERS = {
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "gamg": {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg", "mg_levels_pc_type": "pbjacobi"},
}


def show(*text):
    if COMM.rank == 0:
        print(*text, flush=True)


def timed(function, *arguments, **options):
    """The result of a call, and the seconds of the slowest rank."""
    COMM.barrier()
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def unit_mesh(dim, n):
    return (dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube)(COMM, *[n] * dim)


def clamped(mesh, nu=0.3):
    """The body of `mesh`, clamped all round under a unit body force along x, with E = 1."""
    dim = mesh.geometry.dim
    return df.Elasticity(
        df.Domain(mesh, {"all": lambda x: np.full(x.shape[1], True)}),
        df.Isotropic(E=1, nu=nu),
        plane="strain" if dim == 2 else None,
        supports=[df.Fixed("all")],
        loads=[df.BodyForce(np.eye(dim)[0])],
    )


def quadratic_space(mesh):
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (mesh.geometry.dim,)))


def plain_solve(mesh, solver):
    """The quadratic displacement for nu = 0.3 without dualfem, and the seconds of its assembly and solve."""
    dim, space = mesh.geometry.dim, quadratic_space(mesh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stress = ufl.sym(ufl.grad(u)) / 1.3 + 0.3 / (1.3 * 0.4) * ufl.div(u) * ufl.Identity(dim)
    mesh.topology.create_connectivity(dim - 1, dim)
    held = dolfinx.fem.locate_dofs_topological(space, dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    system = dolfinx.fem.petsc.LinearProblem(
        ufl.inner(stress, ufl.grad(v)) * ufl.dx,
        v[0] * ufl.dx,
        bcs=[dolfinx.fem.dirichletbc(np.zeros(dim), held, space)],
        petsc_options=SOLVERS[solver] | {"ksp_error_if_not_converged": True},
        petsc_options_prefix=f"{solver}_",
    )
    system.A.setOption(PETSc.Mat.Option.SPD, True)
    if solver == "gamg":
        system.A.setNearNullSpace(_rigid_modes(space))
    return timed(system.solve)


def effectivity(estimate, strain_energy, dim, nu=0.3):
    """`estimate` over the true error of a Galerkin solution with this `strain_energy`."""
    return estimate / np.sqrt(SQUARED_NORM[dim, nu] - 2 * strain_energy)


def _rigid_modes(space):
    dim, owned = space.mesh.geometry.dim, space.dofmap.index_map.size_local
    points = space.tabulate_dof_coordinates()[:owned, :dim].ravel()
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(points, bsize=dim, comm=COMM))
