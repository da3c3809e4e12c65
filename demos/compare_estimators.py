"""Every estimator on the same problems: its effectivity, its time, and whether it is guaranteed.

The effectivity is the estimate over the true error. With no prescribed displacement, the true error follows from
the known strain energy U:

    error^2 = 2 |U - U_h|.

The first group estimates a quadratic displacement, and the second an equilibrium solution with linear stresses. A
star marks a guaranteed bound, and a dash a mesh that the estimator refuses. The time is that of the estimate over
that of the displacement solve, on a finer cantilever; for the second group it includes the equilibrium solve.
"""

import argparse
import time
from functools import cache

from mpi4py import MPI

import dolfinx
import numpy as np

import dualfem as df
from dualfem.estimators.improved import Improved

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, default=100, help="along each side of the cantilever that is timed")
parser.add_argument("--quick", action="store_true", help="one small problem")
options = parser.parse_args()

PLAIN = {"equilibrium": False, "tractions": False, "compatibility": False}
OF_DISPLACEMENT = {
    "DualBound, global": df.DualBound(method="global"),
    "DualBound, patch": df.DualBound(method="patch"),
    "PatchRecovery": df.PatchRecovery(),
    "  averaged": df.PatchRecovery(field="averaged"),
    "  classical": df.PatchRecovery(field="nodal", **PLAIN),
    "  practical bound": df.PatchRecovery(bound="practical"),
    "  eigenvalue bound": df.PatchRecovery(bound="eigenvalue"),
    "Multifield": df.Multifield(),
    "Residual": df.Residual(),
    "  improved": Improved(df.Residual()),
}
OF_EQUILIBRIUM = {
    "DisplacementRecovery": df.DisplacementRecovery(),
    "CompatibilityDefaults": df.CompatibilityDefaults(),
    "  improved": Improved(df.CompatibilityDefaults()),
    "SmoothedStress": df.SmoothedStress(),
    "SmoothedStrain": df.SmoothedStrain(),
}
# The cell, the cells along a side, Poisson's ratio if the body is clamped all round, and U.
PROBLEMS = {
    "cantilever": ("triangle", 16, None, 0.9857224559),
    "on quads": ("quadrilateral", 16, None, 0.9857224559),
    "clamped": ("triangle", 16, 0.3, 0.04250930 / 2),
    "nu=0.4999": ("triangle", 16, 0.4999, 4.99682e-5 / 2),
    "cube": ("tetrahedron", 6, 0.3, 0.0305204 / 2),
}
if options.quick:
    PROBLEMS, options.cells = {"cantilever": ("triangle", 4, None, 0.9857224559)}, 4


def problem_on(cell, n, nu):
    dim = 3 if cell == "tetrahedron" else 2
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    sides = {"all": lambda x: x[0] < 2, "left": lambda x: np.isclose(x[0], 0), "top": lambda x: np.isclose(x[1], 1)}
    domain = df.Domain(create(MPI.COMM_WORLD, *[n] * dim, getattr(dolfinx.mesh.CellType, cell)), sides)
    if nu is None:
        return df.Elasticity(
            domain, df.Isotropic(1, 0.3), "stress", 1, [df.Fixed("left")], [df.Traction("top", (0, -1))]
        )
    plane = "strain" if dim == 2 else None
    return df.Elasticity(
        domain, df.Isotropic(1, nu), plane, None, [df.Fixed("all")], [df.BodyForce(np.eye(dim)[0])]
    )


@cache
def solved(equilibrium, *case):
    """A solution, and the seconds that it took."""
    problem, start = problem_on(*case), time.process_time()
    solution = df.solve_equilibrium(problem, 1) if equilibrium else df.solve_compatible(problem, 2)
    return solution, time.process_time() - start


def estimated(estimator, equilibrium, cell, n, nu):
    """The estimate and its time ratio. One that follows a sequence also gets a mesh of twice the size."""
    coarse, _ = solved(equilibrium, cell, n // 2, nu)
    previous = df.estimate(coarse.problem, coarse, estimator)
    (solution, seconds), start = solved(equilibrium, cell, n, nu), time.process_time()
    result = df.estimate(solution.problem, solution, estimator)
    result = estimator.follow(result, previous) if hasattr(estimator, "follow") else result
    return result, (time.process_time() - start + equilibrium * seconds) / solved(False, cell, n, nu)[1]


def entry(estimator, equilibrium, cell, n, nu, energy):
    try:
        result, _ = estimated(estimator, equilibrium, cell, n, nu)
    except df.DualFemError as error:
        refusals.add(f"- {error}")
        return "- "
    return f"{result.error / np.sqrt(2 * abs(energy - result.solution.strain_energy)):.3f}{' *'[result.guaranteed]}"


def show(name, entries):
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name:22}" + "".join(f"{each:>12}" for each in entries), flush=True)


refusals = set()
for equilibrium, group in enumerate([OF_DISPLACEMENT, OF_EQUILIBRIUM]):
    show(["Of a displacement", "Of a stress"][equilibrium], [f"{name} " for name in [*PROBLEMS, "time"]])
    for name, estimator in group.items():
        entries = [entry(estimator, equilibrium, *case) for case in PROBLEMS.values()]
        cell = next((case[0] for case, text in zip(PROBLEMS.values(), entries, strict=True) if text != "- "), None)
        ratio = f"{estimated(estimator, equilibrium, cell, options.cells, None)[1]:.2f} " if cell else "- "
        show(name, [*entries, ratio])
for refusal in sorted(refusals):
    show(refusal, [])
