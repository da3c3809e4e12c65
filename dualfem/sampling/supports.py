"""Which directions the supports hold, side by side."""

from dataclasses import dataclass

import numpy as np

from dualfem.model.elasticity import Elasticity, Term


@dataclass(frozen=True)
class HeldSides:
    """One support on this rank: its `sides` (sides, 2) as pairs of an owned cell and its local facet, their
    outward unit `normals` (sides, dim), and the `projectors` (sides, dim, dim) on the held directions."""

    term: Term
    sides: np.ndarray
    normals: np.ndarray
    projectors: np.ndarray


def held_sides(problem: Elasticity) -> list[HeldSides]:
    """The supports on facets. A curved facet counts as its chord."""
    cells, result = problem.domain._cells, []
    for term in problem._facet_supports:
        sides = cells.sides(term.entities)
        normals = cells.side_normals(sides)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        if term.axes is None:
            projectors = normals[:, :, None] * normals[:, None, :]
        else:
            projectors = np.broadcast_to(axis_projector(term.axes, cells.dim), (len(sides), cells.dim, cells.dim))
        result.append(HeldSides(term, sides, normals, projectors))
    return result


def axis_projector(axes: list[int] | None, dim: int) -> np.ndarray:
    """(dim, dim) the projector on the coordinate `axes`."""
    return np.diag(np.isin(np.arange(dim), axes or []).astype(float))


def held_corners(problem: Elasticity, term: Term) -> tuple[np.ndarray, np.ndarray]:
    """The owned cells, and the positions in them, of the vertices of a point support."""
    cells, positions = np.nonzero(np.isin(problem.domain._cells.vertices, term.entities))
    return cells, positions
