"""The dual pair of the general route: quadrilaterals, and materials that vary inside the cells."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dualfem.backend.linear import Options
from dualfem.backend.mpi import collective, summed, total
from dualfem.compatible.solve import CompatibleSolution
from dualfem.compatible.traces import CellValues
from dualfem.equilibrium.general.batches import Batches
from dualfem.equilibrium.general.condense import times
from dualfem.equilibrium.general.displacement import CellMaps, Displacement
from dualfem.equilibrium.general.forms import HybridForms
from dualfem.equilibrium.general.layout import Layout, lay_out
from dualfem.equilibrium.general.leftovers import compliance_ceiling, oscillation_of
from dualfem.equilibrium.general.loads import Loads
from dualfem.equilibrium.general.material import MaterialField
from dualfem.equilibrium.general.quadrature import TOLERANCE, Datum, PartRules, Sample
from dualfem.equilibrium.general.solve import as_solution
from dualfem.equilibrium.general.system import Hybrid, solve_hybrid
from dualfem.equilibrium.solution import EquilibriumSolution
from dualfem.estimators import hypotheses
from dualfem.estimators.pair import DualPair
from dualfem.mesh.cells import sum_rows
from dualfem.model.elasticity import Elasticity, Term
from dualfem.sampling.formula import Formula

#: The integrals of two load cases a and b. The energies are products in the energy norm.
GAP, COMPATIBLE, EQUILIBRIUM, STRESS_WORK, LOAD_WORK, STRAIN_WORK = range(6)

#: On quadrilaterals that are no parallelograms, a lower rule must give the same norms up to this fraction.
_AGREEMENT = 1e-9


@dataclass
class GeneralPair:
    """A `DualPair` whose products were all integrated when it was made.

    `products` (kinds, cases) holds them for this load case and each other one, and `case` is its own number.
    The initial strain is integrated as it is, so none of it is left to `oscillation`.
    """

    problem: Elasticity
    compatible: CompatibleSolution
    equilibrium: EquilibriumSolution
    gap: np.ndarray
    oscillation: np.ndarray
    caveats: tuple[str, ...]
    round_off: float
    products: np.ndarray
    case: int
    method: str = "global"

    def gap_product(self, other: "GeneralPair") -> float:
        return float(self.products[GAP, other.case])

    def stress_work(self, other: "GeneralPair") -> float:
        return float(self.products[STRESS_WORK, other.case])

    def load_work(self, other: "GeneralPair") -> float:
        return float(self.products[LOAD_WORK, other.case])

    def initial_strain_work(self, other: "GeneralPair") -> tuple[float, float]:
        return float(self.products[STRAIN_WORK, other.case]), 0.0

    def middle_norm(self) -> float:
        own = self.products[:, self.case]
        return math.sqrt(max(2 * own[EQUILIBRIUM] + 2 * own[COMPATIBLE] - own[GAP], 0)) / 2


def general_pairs(
    problems: Sequence[Elasticity], displacements: Sequence[Any], stress_degree: int, petsc_options: Options | None
) -> list[DualPair]:
    """Pair each displacement Function with the global hybrid stress of its load case. Collective."""
    first, comm, cells = problems[0], problems[0].domain.comm, problems[0].domain._cells
    layout, maps, root = lay_out(cells), CellMaps(cells), math.sqrt(first.thickness)
    traces = [CellValues(cells, each) for each in displacements]
    cases = [Loads(problem, layout, stress_degree, max(each.degree for each in traces)) for problem in problems]
    hybrids = solve_hybrid(Batches(comm, layout, stress_degree, HybridForms(), first), cases, petsc_options)
    fields = [Displacement(cells, maps, each) for each in displacements]
    with collective(comm):
        integrand = _Integrand(problems, layout, maps, fields, hybrids, stress_degree)
        on_cells = first.thickness * integrand.on_cells(integrand.rules.samples())
        lower = first.thickness * integrand.on_cells(integrand.rules.samples(maps.bent, lowered=3))
        ceiling = compliance_ceiling(first, integrand.compliance, integrand.rules)
    doubts = np.abs(np.einsum("ckaa->cka", on_cells - lower)) * maps.bent[:, None, None]
    products, doubt = summed(comm, on_cells.sum(axis=0)), summed(comm, doubts.sum(axis=0))
    products[LOAD_WORK] += summed(comm, np.array([[_traction_work(a, b) for b in traces] for a in cases]))

    pairs: list[Any] = []
    for case, (problem, loads, hybrid) in enumerate(zip(problems, cases, hybrids, strict=True)):
        own, uncertain = products[:, case, case], doubt[:, case]
        size = math.sqrt(max(own[COMPATIBLE], own[EQUILIBRIUM]))
        noise = root * (hybrid.defect + 1e-13 * hybrid.scale + _strain_noise(first, layout, maps, fields[case]))
        unresolved = integrand.rules.unresolved | loads.tractions.field.unresolved | loads.body_force.unresolved
        caveats = (
            *hypotheses.support_caveats(problem, displacements[case], traces[case]),
            *hypotheses.quadrature_caveats(problem, unresolved),
            *hypotheses.defect_caveats(hybrid.defect, hybrid.scale),
            *_rule_caveats(uncertain.max(), size, noise),
        )
        pairs.append(
            GeneralPair(
                problem,
                CompatibleSolution.of(problem, displacements[case], own[COMPATIBLE] / 2),
                as_solution(problem, layout, stress_degree, hybrid, own[EQUILIBRIUM] / 2),
                np.sqrt(np.maximum(on_cells[:, GAP, case, case], 0) + doubts[:, GAP, case]),
                root * oscillation_of(loads, ceiling),
                caveats,
                noise + TOLERANCE * size + (uncertain.max() / (size + noise) if size else 0.0),
                products[:, case],
                case,
            )
        )
    return pairs


class _Integrand:
    """All products of the load cases' fields over the cells, and the `rules` that resolve them."""

    def __init__(
        self,
        problems: Sequence[Elasticity],
        layout: Layout,
        maps: CellMaps,
        fields: list[Displacement],
        hybrids: list[Hybrid],
        stress_degree: int,
    ) -> None:
        self._maps, self._fields, self._hybrids, self._count = maps, fields, hybrids, len(layout.corners)
        self.compliance, self._stiffness = MaterialField(problems[0]), MaterialField(problems[0], "stiffness")
        self._forces = [[self._datum(term, term.value) for term in each._body_forces] for each in problems]
        self._strains = [[self._datum(term, term.value) for term in each._initial_strains] for each in problems]
        squares = [self._datum(t, ufl.dot(t.value, t.value)) for each in problems for t in each._initial_strains]
        loads = [datum for data in self._forces + self._strains for datum in data]
        degree = 2 * max(stress_degree, *(field.total_degree - 1 for field in fields))
        data = [*self.compliance.data, *self._stiffness.data, *loads, *squares]
        self.rules = PartRules(layout, degree, data, maps.extra_degree)

    def on_cells(self, samples: Iterable[Sample]) -> np.ndarray:
        """The integrals (cells, kinds, cases, cases), per unit thickness, without the work of tractions."""
        cells, values = [np.zeros(0, dtype=int)], [np.zeros((0, 6, len(self._fields), len(self._fields)))]
        for sample in samples:
            cells.append(sample.cells)
            values.append(self._on_pieces(sample))
        return sum_rows(np.concatenate(cells), np.concatenate(values), self._count)

    def _on_pieces(self, sample: Sample) -> np.ndarray:
        # Fields are (cases, pieces, points, components).
        pulled = self._maps.pull_back(sample.points, sample.cells)
        u, strain = map(np.stack, zip(*(field(*pulled, sample.cells) for field in self._fields), strict=True))
        initial = np.stack([_sum_at(sample, data, strain.shape[3]) for data in self._strains])
        force = np.stack([_sum_at(sample, data, u.shape[3]) for data in self._forces])
        compliance = self.compliance(sample.points, sample.cells)
        compatible = _apply(self._stiffness(sample.points, sample.cells), strain - initial)
        balanced = np.stack([sample.values(hybrid.stress) for hybrid in self._hybrids])
        factors = {
            GAP: (balanced - compatible, _apply(compliance, balanced - compatible)),
            COMPATIBLE: (compatible, strain - initial),
            EQUILIBRIUM: (balanced, _apply(compliance, balanced)),
            STRESS_WORK: (compatible, strain),
            LOAD_WORK: (force, u),
            STRAIN_WORK: (initial, compatible),
        }
        weights = sample.weights[:, :, None]
        return np.stack([np.einsum("acqi,bcqi->cab", a * weights, b) for a, b in factors.values()], axis=1)

    def _datum(self, term: Term, value: Any) -> Datum:
        inside = np.zeros(self._count, dtype=bool)
        inside[term.entities] = True
        return Datum(Formula(value, term.name), inside, is_load=True)


def _apply(matrices: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Symmetric `matrices` (pieces, points or 1, n, n) times `fields` (cases, pieces, points, n)."""
    return fields @ matrices[:, 0] if matrices.shape[1] == 1 else times(matrices, fields)


def _sum_at(sample: Sample, data: list[Datum], size: int) -> np.ndarray:
    values = np.zeros((*sample.weights.shape, size))
    for datum in data:
        mine = datum.inside[sample.cells]
        values[mine] += datum.formula(sample.points[mine], sample.cells[mine])
    return values


def _traction_work(loads: Loads, displacement: CellValues) -> float:
    """This rank's share of the work of the tractions."""
    given, cells = loads.tractions, loads.problem.domain._cells
    areas = given.areas * cells.cells_here[given.facets] / cells.cells_anywhere[given.facets]
    moved, forces = displacement.on_sides(given.sides), given.field.coefficients
    common = min(moved.shape[1], forces.shape[1])
    return loads.problem.thickness * float(np.einsum("fpi,fpi,f->", forces[:, :common], moved[:, :common], areas))


def _strain_noise(problem: Elasticity, layout: Layout, maps: CellMaps, field: Displacement) -> float:
    """The energy norm of the strain that rounding the displacement can cause, per unit thickness. Collective."""
    stiffest = np.linalg.eigvalsh(problem._stiffnesses)[problem._material_of_cell, -1]
    squares = np.square(field.coefficients).sum(axis=(1, 2)) * np.square(maps.inverse_axes).sum(axis=(1, 2))
    size = math.sqrt(total(problem.domain.comm, squares * stiffest * layout.volumes.sum(axis=1)))
    return 16 * float(np.finfo(float).eps) * field.total_degree**2 * size


def _rule_caveats(doubt: float, size: float, noise: float) -> list[str]:
    if doubt <= _AGREEMENT * size**2 + noise * (size + noise):
        return []
    return [
        "The quadrature has not converged on quadrilaterals that are far from parallelograms. Improve their shape, "
        "or split them into triangles."
    ]
