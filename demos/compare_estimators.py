"""Every estimator on the same problems: its effectivity, its time, and whether it is guaranteed.

The effectivity is the estimate over the true error. With no prescribed displacement, the true error follows from
the known strain energy U:

    error^2 = 2 |U - U_h|.

The groups estimate a quadratic displacement, an equilibrium solution with linear stresses, and the displacement of
multifield elements of order 2. A star marks a guaranteed bound, and a dash a mesh that the estimator refuses. The
time is that of the estimate over that of the displacement solve, on a finer cantilever. In the last two groups it
includes their own solve.
"""

import argparse
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, default=100, help="along each side of the cantilever that is timed")
parser.add_argument("--quick", action="store_true", help="one small problem")
options = parser.parse_args()


def stress_jumps(problem, uh, w):
    """A home-made estimator: h / 48 times the energy density of the stress jumps between cells."""
    jump, size = ufl.jump(problem.stress(uh)), ufl.avg(ufl.CellDiameter(problem.domain.mesh))
    return problem.thickness * size / 48 * ufl.inner(problem.elastic_strain(jump), jump) * ufl.avg(w) * ufl.dS


OF_DISPLACEMENT = {
    "DualBound, global": df.DualBound(method="global"),
    "DualBound, patch": df.DualBound(method="patch"),
    "PatchRecovery": df.PatchRecovery(),
    "  averaged": df.PatchRecovery(field="averaged"),
    "  classical": df.PatchRecovery(field="nodal", equilibrium=False, tractions=False, compatibility=False),
    "  practical bound": df.PatchRecovery(bound="practical"),
    "  eigenvalue bound": df.PatchRecovery(bound="eigenvalue"),
    "Multifield": df.Multifield(),
    "Residual": df.Residual(),
    "  Improved": df.Improved(df.Residual()),
    "FormEstimator": df.FormEstimator(stress_jumps),
}
OF_EQUILIBRIUM = {
    "DisplacementRecovery": df.DisplacementRecovery(),
    "CompatibilityDefaults": df.CompatibilityDefaults(),
    "  Improved": df.Improved(df.CompatibilityDefaults()),
    "SmoothedStress": df.SmoothedStress(),
    "SmoothedStrain": df.SmoothedStrain(),
}
# The solve that each group starts from, if it is not the displacement solve.
GROUPS = {
    "Of a displacement": (None, OF_DISPLACEMENT),
    "Of a stress": (lambda problem: df.solve_equilibrium(problem, 1), OF_EQUILIBRIUM),
    "Of a multifield solve": (df.solve_multifield, {"Multifield": df.Multifield()}),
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
        supports, loads = [df.Fixed("left")], [df.Traction("top", (0, -1))]
        return df.Elasticity(domain, df.Isotropic(1, 0.3), "stress", supports=supports, loads=loads)
    supports, loads = [df.Fixed("all")], [df.BodyForce(np.eye(dim)[0])]
    return df.Elasticity(
        domain, df.Isotropic(1, nu), "strain" if dim == 2 else None, supports=supports, loads=loads
    )


def estimated(estimator, solve, cell, n, nu):
    """The estimate and its time ratio. A mesh with cells of twice the size goes first, and compiles the forms."""
    result = None
    for count in (n // 2, n):
        problem = problem_on(cell, count, nu)
        start, solution = time.process_time(), df.solve_compatible(problem, 2)
        solved, previous = time.process_time(), result
        result = df.estimate(problem, solve(problem) if solve else solution, estimator)
        if previous is not None and hasattr(estimator, "follow"):
            result = estimator.follow(result, previous)
    return result, (time.process_time() - solved) / (solved - start)


def entry(estimator, solve, cell, n, nu, energy):
    try:
        result, _ = estimated(estimator, solve, cell, n, nu)
    except df.DualFemError as error:
        refusals.add(f"- {error}")
        return "- "
    square = 2 * (energy - result.solution.strain_energy)
    if solve is df.solve_multifield:
        square += result.error**2  # Its U_h exceeds minus the potential energy by half of that.
    return f"{result.error / np.sqrt(abs(square)):.3f}{' *'[result.guaranteed]}"


def show(name, entries):
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name:22}" + "".join(f"{each:>12}" for each in entries), flush=True)


refusals = set()
for title, (solve, group) in GROUPS.items():
    show(title, [f"{name} " for name in [*PROBLEMS, "time"]])
    for name, estimator in group.items():
        entries = [entry(estimator, solve, *case) for case in PROBLEMS.values()]
        cell = next((case[0] for case, text in zip(PROBLEMS.values(), entries, strict=True) if text != "- "), None)
        ratio = f"{estimated(estimator, solve, cell, options.cells, None)[1]:.2f} " if cell else "- "
        show(name, [*entries, ratio])
for refusal in sorted(refusals):
    show(refusal, [])
