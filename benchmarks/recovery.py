"""The time of patch recovery over that of the displacement solve, on the clamped square and the cantilever.

Both times are the least of several runs, each on a new mesh, with forms and kernels compiled beforehand. The
recovery is the whole call of `estimate`: the vertex patches, the fits, the stress Function and the indicators.
"""

import argparse
import time

from mpi4py import MPI

import dolfinx
import numpy as np

import dualfem as df

comm = MPI.COMM_WORLD


def problem_on(dim, n, case):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    sides = {"all": lambda x: x[0] < 2, "left": lambda x: np.isclose(x[0], 0), "top": lambda x: np.isclose(x[1], 1)}
    domain = df.Domain(create(comm, *[n] * dim), sides)
    if case == "clamped":
        support, load = df.Fixed("all"), df.BodyForce(np.eye(dim)[0])
    else:
        support, load = df.Fixed("left"), df.Traction("top", -np.eye(dim)[1])
    return df.Elasticity(domain, df.Isotropic(1, 0.3), "strain" if dim == 2 else None, None, [support], [load])


def times(problem, degree):
    """The unknowns, and the processor seconds of the solve and of the recovery on the slowest rank."""
    start = time.process_time()
    solution = df.solve_compatible(problem, degree)
    middle = time.process_time()
    df.estimate(problem, solution, df.PatchRecovery())
    seconds = middle - start, time.process_time() - middle
    return solution.num_dofs, *(comm.allreduce(each, op=MPI.MAX) for each in seconds)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=200, help="along each side of the square")
parser.add_argument("--cube-cells", type=int, default=12, help="along each side of the cube")
parser.add_argument("--repeats", type=int, default=3)
args = parser.parse_args()

if comm.rank == 0:
    print(f"{'problem':24}{'degree':>7}{'unknowns':>10}{'solve, s':>10}{'recovery, s':>13}{'ratio':>7}")
for dim, n, case, degree in [
    (2, args.cells, "clamped", 2),
    (2, args.cells, "cantilever", 2),
    (2, args.cells, "cantilever", 1),
    (3, args.cube_cells, "cantilever", 2),
]:
    times(problem_on(dim, 2, case), degree)
    unknowns, solve, recovery = np.min(
        [times(problem_on(dim, n, case), degree) for _ in range(args.repeats)], axis=0
    )
    if comm.rank == 0:
        name = f"{case} {'x'.join([str(n)] * dim)}"
        print(
            f"{name:24}{degree:7}{unknowns:10.0f}{solve:10.2f}{recovery:13.2f}{recovery / solve:7.2f}", flush=True
        )
