"""From the indicators of one mesh to the next mesh."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dualfem.adaptivity.corners import Corner, cell_strengths, singular_corners
from dualfem.adaptivity.marking import mark_bulk, mark_maximum
from dualfem.adaptivity.sizes import halvings, size_ratios
from dualfem.backend.arguments import finite_number, one_of
from dualfem.backend.errors import DualFemError
from dualfem.backend.mpi import anywhere
from dualfem.mesh.domain import Domain
from dualfem.model.elasticity import Elasticity

#: No edge is refined below this fraction of its cell's largest coordinate, or of the body's size. Its length
#: still has six correct digits then.
SMALLEST = 1e-10

#: The size ratios aim at this fraction of the tolerance, since a near miss costs a whole step on the finest mesh.
AIM = 0.8


@dataclass
class Strategy:
    """How to refine: the `marking`, `fraction` and `reduction` of `adapt`.

    `degree` is p, and `solutions` is 1 for the energy norm and 2 for a goal, whose error is a product of two.
    """

    marking: str
    fraction: float
    reduction: float | None
    degree: int
    solutions: int
    _corners: list[Corner] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        one_of("marking", self.marking, ("bulk", "maximum", "sizes"))
        if not 0 < finite_number("fraction", self.fraction) <= 1:
            raise DualFemError(f"fraction must be above 0 and at most 1, not {self.fraction!r}.")
        if self.reduction is not None and self.marking != "sizes":
            raise DualFemError('reduction belongs to marking="sizes". Pass that too, or leave reduction out.')
        if self.reduction is not None and finite_number("reduction", self.reduction) <= 1:
            raise DualFemError(f"reduction divides the error, so it must be above 1, not {self.reduction!r}.")

    def levels(self, problem: Any, indicators: np.ndarray, excess: float, growth: float) -> np.ndarray:
        """How often (owned cells,) to halve each cell. Collective.

        `excess` is the error over the tolerance, and `growth` the factor by which the mesh may still grow.
        """
        domain = problem.domain
        levels = np.zeros(len(indicators), dtype=np.int32)
        if self.marking != "sizes":
            mark = mark_bulk if self.marking == "bulk" else mark_maximum
            levels[mark(domain.comm, indicators**2, self.fraction)] = 1
            return levels
        if self._corners is None:
            plane = isinstance(problem, Elasticity) and domain.dim == 2
            self._corners = singular_corners(problem) if plane else []
        rate = self.solutions * self.degree
        reduction = min(
            self.reduction or 4 * self.degree**2, excess / AIM, max(growth / 2, 1) ** (rate / domain.dim)
        )
        strengths = self.solutions * cell_strengths(domain, self._corners)
        levels = halvings(size_ratios(domain.comm, indicators, reduction, rate, domain.dim, strengths))
        # A small reduction on an even mesh would round to no refinement at all.
        needed = mark_bulk(domain.comm, indicators**2, min(self.fraction, 1 - 1 / reduction**2))
        levels[needed] = np.maximum(levels[needed], 1)
        return levels


def within_precision(domain: Domain, levels: np.ndarray, extent: float) -> np.ndarray | None:
    """`levels` cut to what double precision allows, or None if a cell to refine cannot be halved. Collective."""
    corners = domain._cells.corners
    first, second = np.triu_indices(corners.shape[1], 1)
    shortest = np.linalg.norm(corners[:, first] - corners[:, second], axis=2).min(axis=1)
    room = np.floor(np.log2(shortest / (SMALLEST * np.maximum(np.abs(corners).max(axis=(1, 2)), extent))))
    if anywhere(domain.comm, (levels > 0) & (room < 1)):
        return None
    return np.minimum(levels, np.maximum(room, 0)).astype(np.int32)
