"""A guaranteed bound from the equilibrium solution alone (Pereira and Almeida 2001, sections 8 and 9)."""

import math
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np

from dualfem.backend.mpi import collective, summed, total
from dualfem.compatible.solve import CompatibleSolution, displacement_space, nodal_motions
from dualfem.compatible.supports import nodal_supports
from dualfem.equilibrium.solution import EquilibriumSolution
from dualfem.estimators.dual import Analysis
from dualfem.estimators.energy import energy_interval
from dualfem.estimators.hybrid.nodal import Batch, averaged, batches
from dualfem.estimators.hybrid.pair import pair_with
from dualfem.estimators.hybrid.start import FromEquilibrium
from dualfem.estimators.protocol import ratio
from dualfem.mesh.cells import Cells
from dualfem.model import mandel
from dualfem.model.elasticity import Elasticity
from dualfem.sampling import polynomials
from dualfem.sampling.rigid import continuous_motions, free_motions, rigid_motions


@dataclass(frozen=True, repr=False, kw_only=True)
class RecoveredAnalysis(Analysis):
    """An `Analysis` whose `solution` is the equilibrium one, and whose `compatible` was recovered from that."""

    _recovered: CompatibleSolution

    @property
    def compatible(self) -> CompatibleSolution:
        return self._recovered

    @property
    def displacement(self) -> Any:
        """The recovered displacement, a Lagrange Function on the problem's mesh."""
        return self._recovered.displacement


@dataclass(frozen=True, kw_only=True)
class DisplacementRecovery(FromEquilibrium):
    """The dual bound of a stress of degree p against a displacement of degree p + 1 that is recovered from it.

    It needs no second global solve, and is guaranteed under the hypotheses of `certify`.
    """

    def estimate(self, problem: Elasticity, solution: EquilibriumSolution) -> RecoveredAnalysis:
        self._require_solution(problem, solution)
        pair = pair_with(solution, recover_displacement(solution))
        comm, squares = problem.domain.comm, (pair.gap + pair.oscillation) ** 2
        bound = math.sqrt(total(comm, squares))
        energy = energy_interval(pair, bound)
        unstressed = energy.lower == 0 and bound <= 100 * pair.round_off
        return RecoveredAnalysis.from_squares(
            solution,
            squares,
            pair.caveats,
            equilibrium=solution,
            strain_energy=energy,
            oscillation=math.sqrt(total(comm, pair.oscillation**2)),
            method=pair.method,
            _relative=0.0 if unstressed else ratio(bound, math.sqrt(2 * energy.lower)),
            _recovered=pair.compatible,
        )


def recover_displacement(solution: EquilibriumSolution) -> Any:
    """A continuous displacement Function, one degree above the stress, that meets the supports. Collective."""
    problem = solution.problem
    cells, space = problem.domain._cells, displacement_space(problem, solution.degree + 1)
    means = _side_means(cells, space.element.basix_element)
    broken = np.empty((cells.count, means.shape[1], cells.dim))
    with collective(problem.domain.comm):
        for batch in batches(solution, space):
            centres = cells.corners[batch.cells][:, cells.facet_vertices].mean(axis=2)
            broken[batch.cells] = _fit(batch, means, centres, solution._sides[batch.cells, :, 0])
    # Between two materials the softer one gives way, since that costs less energy.
    stiffness = np.linalg.eigvalsh(problem._stiffnesses)[problem._material_of_cell, 0]
    return _supported(problem, space, averaged(space, broken, stiffness))


def _side_means(cells: Cells, element: Any) -> np.ndarray:
    """(facets of a cell, nodes) the mean of each basis function over each facet."""
    points, weights = polynomials.quadrature(cells.dim - 1, element.degree)
    facets = polynomials.barycentric(points) @ basix.geometry(cells.mesh.basix_cell())[cells.facet_vertices]
    return np.array([weights @ element.tabulate(0, on_facet)[0, :, :, 0] for on_facet in facets])


def _fit(batch: Batch, means: np.ndarray, centres: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The displacement (cells, nodes, dim) of each cell by itself.

    Its strain is nearest in energy to that of the stress (Eq. 36). Its rigid motion is the least-squares fit to
    the mean displacements `moved` (cells, facets, dim) of the facets with the `centres` (cells, facets, dim)
    (Eq. 37). The first system is singular exactly for rigid motions, so the sum of the two solves both.
    """
    count, _, nodes, dim = batch.gradients.shape
    # With compliance = root @ root.T, the energy of a strain is the plain square of inverse(root) @ strain.
    scaling = np.linalg.inv(np.linalg.cholesky(batch.compliance)) * np.sqrt(batch.weights)[:, :, None, None]
    by_gradient = scaling @ mandel.basis(dim).reshape(-1, dim * dim)
    strains = batch.gradients[:, :, None] @ by_gradient.reshape(*by_gradient.shape[:3], dim, dim)
    strains = strains.reshape(count, -1, nodes * dim)
    wanted = (scaling @ batch.strain[..., None]).reshape(count, -1, 1)
    stiffness, load = strains.mT @ strains, strains.mT @ wanted

    offsets, shift = centres - centres.mean(axis=1, keepdims=True), moved.mean(axis=1, keepdims=True)
    motions = np.linalg.qr(rigid_motions(offsets).reshape(count, -1, 3 * (dim - 1)))[0].mT
    amplitudes = motions @ np.kron(means, np.eye(dim))
    spring = np.einsum("cii->c", stiffness)[:, None, None] / nodes * amplitudes.mT
    load += spring @ motions @ (moved - shift).reshape(count, -1, 1)
    return shift + np.linalg.solve(stiffness + spring @ amplitudes, load).reshape(count, nodes, dim)


def _supported(problem: Elasticity, space: Any, values: np.ndarray) -> Any:
    """The Function with `values` (local nodes, dim), except in the directions that the supports hold."""
    held, displacement = nodal_supports(problem, space)
    prescribed, values = displacement.x.array.reshape(values.shape), values[: space.dofmap.index_map.size_local]
    directions = held.frames * held.fixed[:, :, None]
    projectors = directions.mT @ directions

    def gaps() -> np.ndarray:
        return np.einsum("nij,nj->ni", projectors, prescribed[held.nodes] - values[held.nodes])

    if problem._point_supports:
        # The equilibrium solve knows no point supports, so the body must first be moved onto them.
        free = nodal_motions(space, continuous_motions(problem, free_motions(problem, with_points=False)))
        at_held, comm = np.einsum("nij,mnj->mni", projectors, free[:, held.nodes]), problem.domain.comm
        gram, work = np.einsum("ani,bni->ab", at_held, at_held), np.einsum("ani,ni->a", at_held, gaps())
        amplitudes = np.linalg.lstsq(summed(comm, gram), summed(comm, work), rcond=1e-13)[0]
        values += np.tensordot(amplitudes, free, axes=1)
    kept = values[held.nodes] - np.einsum("nij,nj->ni", projectors, values[held.nodes])
    values[held.nodes] = prescribed[held.nodes] + kept * ~held.fixed.all(axis=1, keepdims=True)
    result = dolfinx.fem.Function(space, name="displacement")
    result.x.array[: values.size] = values.ravel()
    result.x.scatter_forward()
    return result
