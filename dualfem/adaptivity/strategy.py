"""From the indicators of one mesh to the next mesh."""

from typing import Any

import numpy as np

from dualfem.adaptivity.corners import singular_corners, touched_corners
from dualfem.adaptivity.marking import mark_bulk, mark_maximum
from dualfem.adaptivity.precision import halvings_left
from dualfem.adaptivity.sizes import Grading, halvings, size_ratios
from dualfem.backend.arguments import finite_number, one_of
from dualfem.backend.errors import DualFemError
from dualfem.backend.mpi import anywhere, total
from dualfem.mesh.domain import Domain, bounding_box
from dualfem.mesh.refine import refine_levels
from dualfem.model.elasticity import Elasticity

#: The size ratios aim at this fraction of the tolerance, since a near miss costs a whole step on the finest mesh.
AIM = 0.8


class Strategy:
    """How to refine the meshes of `problem`, with the `marking`, `fraction` and `reduction` of `adapt`. Collective.

    `solutions` is 1 for the energy norm, and 2 for a goal, whose error is the product of two such errors.
    """

    def __init__(
        self, problem: Any, marking: str, fraction: float, reduction: float | None, degree: int, solutions: int
    ) -> None:
        self._marking = one_of("marking", marking, ("bulk", "maximum", "sizes"))
        if not 0 < finite_number("fraction", fraction) <= 1:
            raise DualFemError(f"fraction must be above 0 and at most 1, not {fraction!r}.")
        if reduction is not None and marking != "sizes":
            raise DualFemError('reduction belongs to marking="sizes". Pass that too, or leave reduction out.')
        if reduction is not None and finite_number("reduction", reduction) <= 1:
            raise DualFemError(f"reduction divides the error, so it must be above 1, not {reduction!r}.")
        self._fraction, self._reduction, self._rate = fraction, reduction or 4 * degree**2, solutions * degree
        low, high = bounding_box(problem.domain)
        self._extent = float(np.max(high - low))
        has_corners = marking == "sizes" and isinstance(problem, Elasticity) and problem.domain.dim == 2
        self._corners = singular_corners(problem) if has_corners else []
        self._strengths = solutions * np.array([corner.strength for corner in self._corners])

    def refine(self, domain: Domain, indicators: np.ndarray, excess: float, growth: float) -> Domain | None:
        """The next mesh, or None if the cells with the largest `indicators` are too small to halve. Collective.

        `excess` is the error over the tolerance, and `growth` the factor by which the mesh may still grow.
        """
        comm, room = domain.comm, halvings_left(domain, self._extent)
        reduction = self._affordable(domain, indicators, min(self._reduction, excess / AIM), growth)
        if self._marking == "maximum":
            marked = mark_maximum(comm, indicators**2, self._fraction)
        else:
            # With sizes too, since a small reduction on an even mesh would round to no refinement at all.
            fraction = self._fraction if self._marking == "bulk" else min(self._fraction, 1 - 1 / reduction**2)
            marked = mark_bulk(comm, indicators**2, fraction)
        if anywhere(comm, room[marked] == 0):
            return None
        levels = np.zeros(len(indicators), dtype=np.int32)
        levels[marked] = 1
        if self._marking != "sizes":
            return refine_levels(domain, levels)
        levels = np.maximum(levels, self._levels(domain, indicators, reduction))
        finer = refine_levels(domain, np.minimum(levels, room))
        return self._grading(domain, indicators, reduction).apply(finer, self._extent) if self._corners else finer

    def _levels(self, domain: Domain, indicators: np.ndarray, reduction: float) -> np.ndarray:
        return halvings(size_ratios(domain.comm, indicators, reduction, self._rate, domain.dim, np.inf))

    def _affordable(self, domain: Domain, indicators: np.ndarray, reduction: float, growth: float) -> float:
        """`reduction`, lowered until its size ratios leave half of the allowed `growth` for conformity."""
        while self._marking == "sizes" and reduction > 1.5:
            children = total(domain.comm, 2.0 ** (domain.dim * self._levels(domain, indicators, reduction)))
            if 2 * children <= growth * domain.num_cells:
                break
            reduction /= 1.25
        return reduction

    def _grading(self, domain: Domain, indicators: np.ndarray, reduction: float) -> Grading:
        strengths = np.append(self._strengths, np.inf)[touched_corners(domain, self._corners)].min(axis=1)
        ratios = size_ratios(domain.comm, indicators, reduction, self._rate, domain.dim, strengths)
        return Grading(domain, self._corners, ratios, 1 - self._strengths / (self._rate + domain.dim / 2))
