"""The dual pair of a given equilibrium solution and a given displacement."""

import math
from typing import Any

import numpy as np

from dualfem.backend.mpi import collective, summed, total
from dualfem.compatible.solve import CompatibleSolution
from dualfem.compatible.traces import CellValues
from dualfem.equilibrium.general.displacement import CellMaps, Displacement
from dualfem.equilibrium.general.leftovers import compliance_ceiling
from dualfem.equilibrium.general.loads import Loads
from dualfem.equilibrium.general.quadrature import TOLERANCE
from dualfem.equilibrium.general.system import Hybrid
from dualfem.equilibrium.solution import EquilibriumSolution
from dualfem.estimators import general_pair, hypotheses
from dualfem.estimators.general_pair import COMPATIBLE, EQUILIBRIUM, GAP, LOAD_WORK, GeneralPair
from dualfem.estimators.hybrid.leftovers import measure_leftovers
from dualfem.estimators.hybrid.parts import Parts, is_primitive


def pair_with(solution: EquilibriumSolution, displacement: Any) -> GeneralPair:
    """Pair `solution` with a continuous `displacement` Function, and check the hypotheses on both. Collective."""
    problem, parts = solution.problem, Parts(solution)
    comm, cells, layout = problem.domain.comm, problem.domain._cells, parts.layout
    maps, traces, root = CellMaps(cells), CellValues(cells, displacement), math.sqrt(problem.thickness)
    loads, field = Loads(problem, layout, solution.degree, traces.degree), Displacement(cells, maps, displacement)
    hybrid = Hybrid(solution._piecewise.coefficients, solution._sides, 0.0, 0.0)
    with collective(comm):
        integrand = general_pair._Integrand([problem], layout, maps, [field], [hybrid], solution.degree)
        on_cells = problem.thickness * integrand.on_cells(integrand.rules.samples())[:, :, 0, 0]
        lower = problem.thickness * integrand.on_cells(integrand.rules.samples(maps.bent, lowered=3))[:, :, 0, 0]
        ceiling = compliance_ceiling(problem, integrand.compliance, integrand.rules)
    doubts = np.abs(on_cells - lower) * maps.bent[:, None]
    products, doubt = summed(comm, on_cells.sum(axis=0)), summed(comm, doubts.sum(axis=0)).max()
    products[LOAD_WORK] += comm.allreduce(general_pair._traction_work(loads, traces))

    oscillation, defect = measure_leftovers(parts, loads, ceiling)
    size = math.sqrt(max(products[COMPATIBLE], products[EQUILIBRIUM]))
    # A body that only moves or expands has no stress, but its displacement sets the size of the rounding errors.
    rounding = root * general_pair._strain_noise(problem, layout, maps, field)
    scale = size + root * math.sqrt(total(comm, oscillation**2))
    unbalanced = hypotheses.defect_caveats(max(root * defect - rounding, 0), scale)
    if unbalanced and is_primitive(solution) and solution.degree < 2:
        unbalanced = [
            f"Primitive elements of degree {solution.degree} do not balance the moment of these loads on each "
            'cell. Use element="macro", or a higher degree.'
        ]
    noise = root * defect + 1e-13 * size + rounding
    unresolved = integrand.rules.unresolved | loads.tractions.field.unresolved | loads.body_force.unresolved
    caveats = (
        *hypotheses.point_caveats(problem),
        *hypotheses.curvature_caveats(problem),
        *hypotheses.support_caveats(problem, displacement, traces),
        *hypotheses.quadrature_caveats(problem, unresolved),
        *unbalanced,
        *general_pair._rule_caveats(doubt, size, noise),
    )
    return GeneralPair(
        problem,
        CompatibleSolution.of(problem, displacement, products[COMPATIBLE] / 2),
        solution,
        np.sqrt(np.maximum(on_cells[:, GAP], 0) + doubts[:, GAP]),
        root * oscillation,
        tuple(dict.fromkeys(caveats)),
        noise + TOLERANCE * size + (doubt / (size + noise) if size else 0.0),
        products[:, None],
        case=0,
        method="recovery",
    )
