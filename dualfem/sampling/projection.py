"""The projection of a value onto polynomials, simplex by simplex, with a bound of what it leaves out."""

from dataclasses import dataclass

import numpy as np

from dualfem.backend.errors import DualFemError
from dualfem.mesh.quality import point_text
from dualfem.sampling import polynomials
from dualfem.sampling.formula import Formula


@dataclass(frozen=True)
class Projection:
    """A value f on some simplices, split into its L2 projection and the rest.

    Attributes:
        coefficients: (simplices, polynomials, components) in the basis of `polynomials`. There are fewer
            polynomials than were asked for if f has a lower degree.
        remainder: (simplices,) an upper bound of the root mean square of |f - projection|.
        resolved: (simplices,) whether both are known to be right up to round-off.
    """

    coefficients: np.ndarray
    remainder: np.ndarray
    resolved: np.ndarray


def project(
    formula: Formula, corners: np.ndarray, degree: int, cells: np.ndarray, normals: np.ndarray | None = None
) -> Projection:
    """Project `formula` on the simplices `corners` (simplices, vertices, dim) up to `degree`.

    Simplex i lies in the local cell `cells[i]`, and has the unit normal `normals[i]` if it is a facet.
    It does not communicate, so call it inside `collective`.
    """
    dim, own = corners.shape[1] - 1, formula.degree
    kept = degree if own is None else min(degree, own)
    points, weights = polynomials.quadrature(dim, 2 * (degree + 6 if own is None else own))
    table = polynomials.tabulate(kept, points)
    coefficients = np.empty((len(corners), len(table), len(formula.outputs)))
    remainder = np.zeros(len(corners))
    step = max(1, 50_000 // len(points))
    for start in range(0, len(corners), step):
        part = slice(start, start + step)
        x = np.tensordot(corners[part], polynomials.barycentric(points), axes=(1, 1)).transpose(0, 2, 1)
        values = formula(x, cells[part], None if normals is None else normals[part])
        require_finite(formula, x, values)
        coefficients[part] = (table * weights) @ values
        if own != kept:
            remainder[part] = np.sqrt(np.square(values - table.T @ coefficients[part]).sum(axis=2) @ weights)
    return Projection(coefficients, remainder, np.full(len(corners), own is not None))


def require_finite(formula: Formula, points: np.ndarray, values: np.ndarray) -> None:
    """Refuse `values` (items, points, components) of `formula` that are not finite."""
    if not np.isfinite(values).all():
        place = point_text(points[~np.isfinite(values).all(axis=2)][0])
        raise DualFemError(
            f"The value of {formula.name} is not finite at {place}. Look for a division by zero, or the root "
            "or logarithm of a negative number."
        )
