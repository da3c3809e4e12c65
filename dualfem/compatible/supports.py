"""The supports as conditions on the nodes of a displacement space."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dolfinx
import numpy as np

from dualfem.backend.constrained import HeldNodes
from dualfem.backend.errors import DualFemError
from dualfem.backend.mpi import collective, largest, local_size, shared_sum
from dualfem.mesh.cells import sum_rows
from dualfem.mesh.quality import point_text
from dualfem.model.elasticity import Elasticity
from dualfem.sampling.formula import Formula
from dualfem.sampling.projection import require_finite
from dualfem.sampling.supports import axis_projector, held_corners, held_sides


@dataclass(frozen=True)
class _Condition:
    """`projectors @ u = projectors @ values` at the local `nodes`, near `places`."""

    name: str
    nodes: np.ndarray  # (conditions,)
    projectors: np.ndarray  # (conditions, dim, dim)
    values: np.ndarray  # (conditions, dim)
    places: np.ndarray  # (conditions, dim)
    size: float


def interpolate_in_cells(function: Any, values: Callable[[np.ndarray], np.ndarray], cells: np.ndarray) -> None:
    """Interpolate `values(points (cells, points, dim)) -> (cells, points, components)` on `cells`."""
    dim = function.function_space.mesh.geometry.dim

    def flat(x: np.ndarray) -> np.ndarray:
        result = values(x[:dim].T.reshape(len(cells), -1, dim))
        return result.reshape(-1, result.shape[2]).T

    if len(cells):
        function.interpolate(flat, cells.astype(np.int32))


def nodal_supports(problem: Elasticity, space: Any) -> tuple[HeldNodes, Any]:
    """The held directions of the owned nodes of `space`, and a Function that meets the supports. Collective."""
    comm, dim, index_map = problem.domain.comm, problem.domain.dim, space.dofmap.index_map
    lifting = dolfinx.fem.Function(space)
    with collective(comm):
        conditions = list(_conditions(problem, lifting))
    nodes = np.concatenate([np.zeros(0, np.int32), *(c.nodes for c in conditions)])
    rows = [np.concatenate([c.projectors, c.projectors @ c.values[:, :, None]], axis=2) for c in conditions]
    sums = sum_rows(nodes, np.concatenate([np.zeros((0, dim, dim + 1)), *rows]), local_size(index_map))
    sums = shared_sum(index_map, sums)[: index_map.size_local]
    owned = np.flatnonzero(np.einsum("nii->n", sums[:, :, :dim]))
    held = HeldNodes.from_gram(owned, sums[owned, :, :dim])

    # The least-squares value in each held direction; the frames diagonalise unless all directions are held.
    gram = held.frames @ sums[owned, :, :dim] @ held.frames.transpose(0, 2, 1)
    gram = np.where(held.fixed[:, :, None] & held.fixed[:, None, :], gram, np.eye(dim))
    local = np.linalg.solve(gram, held.fixed[:, :, None] * (held.frames @ sums[owned, :, dim:]))
    values = lifting.x.array.reshape(-1, dim)
    values[:] = 0
    values[owned] = np.einsum("nij,ni->nj", held.frames, local[:, :, 0])
    lifting.x.scatter_forward()
    _refuse_contradictions(problem, conditions, values)
    return held, lifting


def _conditions(problem: Elasticity, scratch: Any) -> Iterator[_Condition]:
    cells, space = problem.domain._cells, scratch.function_space
    layout, dim = space.dofmap.dof_layout, cells.dim
    for held in held_sides(problem):
        formula = Formula(held.term.value, held.term.name)
        for facet in np.unique(held.sides[:, 1]):
            mine = held.sides[:, 1] == facet
            where = held.sides[mine, 0]
            nodes = space.dofmap.list[where][:, layout.entity_closure_dofs(dim - 1, facet)]
            corners = cells.side_corners(held.sides[mine])
            values, size = np.zeros((*nodes.shape, dim)), 0.0
            # The first nodes of a side are its vertices.
            places = corners.mean(axis=1, keepdims=True).repeat(nodes.shape[1], axis=1)
            places[:, :dim] = corners
            if not formula.is_zero:
                evaluate = partial(formula, cells=where, normals=held.normals[mine])
                interpolate_in_cells(scratch, evaluate, where)
                values = scratch.x.array.reshape(-1, dim)[nodes]
                require_finite(formula, places, values)
                # A point off the nodes gives the value's size even if it vanishes at all of them.
                between = evaluate(0.618 * corners[:, :1] + 0.382 * corners[:, 1:2])
                size = max(np.abs(values).max(), np.abs(between[np.isfinite(between)]).max(initial=0))
            projectors = held.projectors[mine].repeat(nodes.shape[1], axis=0)
            yield _Condition(
                formula.name,
                nodes.ravel(),
                projectors,
                values.reshape(-1, dim),
                places.reshape(-1, dim),
                size,
            )
    for term in problem._point_supports:
        where, positions = held_corners(problem, term)
        formula, places = Formula(term.value, term.name), cells.corners[where, positions, None]
        values = formula(places, where)
        require_finite(formula, places, values)
        projectors = np.tile(axis_projector(term.axes, dim), (len(where), 1, 1))
        nodes = space.dofmap.list[where, positions]
        yield _Condition(term.name, nodes, projectors, values[:, 0], places[:, 0], np.abs(values).max(initial=0))


def _refuse_contradictions(problem: Elasticity, conditions: list[_Condition], values: np.ndarray) -> None:
    comm = problem.domain.comm
    tolerance = 1e-9 * largest(comm, [condition.size for condition in conditions])
    clashes: dict[str, str] = {}
    for condition in conditions:
        gaps = condition.projectors @ (values[condition.nodes] - condition.values)[:, :, None]
        broken = np.abs(gaps).max(axis=(1, 2)) > tolerance
        if broken.any():
            clashes.setdefault(condition.name, point_text(condition.places[np.argmax(broken)]))
    clashes = {name: place for theirs in comm.allgather(clashes) for name, place in theirs.items()}
    if clashes:
        raise DualFemError(
            f"The supports {' and '.join(sorted(clashes))} contradict each other near {min(clashes.values())}: "
            "they prescribe different displacements at one point, which takes infinite energy. Make the values "
            "agree where the supports meet, or hold fewer components."
        )
