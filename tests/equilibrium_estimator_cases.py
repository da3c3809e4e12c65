"""What the tests of the estimators for equilibrium solutions share."""

import dolfinx
import numpy as np
from cases import WORLD

import dualfem as df
from dualfem.equilibrium.solution import EquilibriumSolution, PiecewiseStress
from dualfem.model import mandel
from dualfem.sampling import polynomials

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


def quadrilaterals(n, skew=0.3):
    """The unit square with the sides x0, x1, y0 and y1. A `skew` makes its cells no parallelograms."""
    mesh = dolfinx.mesh.create_unit_square(WORLD, n, n, dolfinx.mesh.CellType.quadrilateral)
    x = mesh.geometry.x
    x[:, 0] += skew * x[:, 0] * (1 - x[:, 0]) * x[:, 1]
    sides = {f"{'xy'[k]}{at}": lambda x, k=k, at=at: np.isclose(x[k], at) for k in (0, 1) for at in (0, 1)}
    return df.Domain(mesh, sides)


def with_changes(solution, stress=0, sides=0):
    """`solution` with something added to the coefficients of its stress or of its side displacements."""
    changed = PiecewiseStress(solution._piecewise.coefficients + stress, solution._piecewise.corners)
    numbers = solution.degree, solution.strain_energy, solution.num_dofs
    return EquilibriumSolution(solution.problem, *numbers, lambda: changed, lambda: solution._sides + sides)


def given_stress(problem, degree, stress):
    """Primitive elements with the polynomial `stress(x (cells, points, dim)) -> (cells, points, dim, dim)`."""
    corners = problem.domain._cells.corners
    points, weights = polynomials.quadrature(problem.domain.dim, 2 * degree)
    values = mandel.to_vector(stress(polynomials.barycentric(points) @ corners))
    piecewise = PiecewiseStress(
        ((polynomials.tabulate(degree, points) * weights) @ values)[:, None], corners[:, None]
    )
    return EquilibriumSolution(problem, degree, 1.0, 0, lambda: piecewise, lambda: None)
