"""The interval that holds the exact strain energy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from dualfem.backend.mpi import total
from dualfem.estimators.pair import DualPair
from dualfem.model.elasticity import Term
from dualfem.sampling.formula import Formula


@dataclass(frozen=True, repr=False)
class Interval:
    """The numbers from `lower` to `upper`. It supports `value in interval` and `lower, upper = interval`."""

    lower: float
    upper: float

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __repr__(self) -> str:
        return f"[{self.lower:.10g}, {self.upper:.10g}]"


def energy_interval(pair: DualPair, bound: float) -> Interval:
    """Bounds of U from a pair whose error bound is `bound`. Collective. None of them assumes a Galerkin solution.

    The hypercircle always gives an interval, as wide as the error. If the body is driven by forces alone, or by
    displacements and initial strains alone, the energy principles give one as wide as the squared error.
    """
    problem = pair.problem
    oscillation = math.sqrt(total(problem.domain.comm, pair.oscillation**2))
    middle, radius = pair.middle_norm(), (bound + oscillation) / 2
    lower, upper = max(middle - radius, 0) ** 2 / 2, (middle + radius) ** 2 / 2
    energy = pair.compatible.strain_energy
    if _vanish(problem._facet_supports + problem._initial_strains):
        # Minus the potential energy of u_c is U - error^2 / 2.
        least = pair.load_work(pair) - energy
        lower, upper = max(lower, least), min(upper, least + bound**2 / 2)
    elif _vanish(problem._tractions + problem._body_forces):
        # The strain energy of u_c is U + error^2 / 2.
        lower, upper = max(lower, energy - bound**2 / 2), min(upper, energy + pair.initial_strain_work(pair)[1] / 2)
    margin = pair.round_off * (middle + radius + pair.round_off)
    return Interval(max(min(lower, upper) - margin, 0.0), max(lower, upper) + margin)


def _vanish(terms: list[Term]) -> bool:
    return all(Formula(term.value, term.name).is_zero for term in terms)
