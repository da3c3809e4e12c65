"""Moving the nodes of a straight-sided mesh to a curved shape without inverting a cell."""

import numpy as np

from dualfem.backend import compat
from dualfem.backend.mpi import anywhere, from_owners, largest, shared_sum, warn
from dualfem.mesh.cells import Cells, sum_rows
from dualfem.mesh.domain import Domain
from dualfem.mesh.jacobians import JacobianBounds
from dualfem.mesh.nodes import nodes_on_facets
from dualfem.mesh.projections import project

#: Inner nodes make way if a cell's Jacobian falls below this fraction of the straight cell's.
SQUEEZED = 0.25
#: Below this fraction the boundary gives way too.
CRUSHED = 0.02


def bend(domain: Domain, target: np.ndarray) -> None:
    """Move the nodes of a newly built, straight `domain` to `target` (local nodes, dim), in place. Collective.

    Nodes on boundaries with a projection go on to their curve or surface. Where that squeezes a cell, inner
    nodes make way. Where that is not enough, the boundary stops short, and the next refinement tries again.
    """
    mesh, comm = domain.mesh, domain.comm
    node_map, nodes = mesh.geometry.index_map(), compat.geometry_dofmap(mesh)[: domain._cells.count]
    straight = mesh.geometry.x[:, : domain.dim].copy()
    x = from_owners(node_map, _projected(domain, target))
    bounds = JacobianBounds(mesh.basix_cell(), compat.geometry_degree(mesh))
    reference = bounds.values(straight[nodes])

    def ratios(cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return bounds.values(x[nodes[cells]]) / reference[cells]

    ratio = ratios()
    if anywhere(comm, ratio < SQUEEZED):
        free = ~_held_nodes(domain)
        for _ in range(100):
            # Each free node takes the mean of the shortest steps that would restore its squeezed cells.
            bad = np.flatnonzero(ratio.min(axis=1) < SQUEEZED)
            worst = ratio[bad].argmin(axis=1)
            slope = bounds.gradients(x[nodes[bad]], worst) / reference[bad, worst, None, None]
            size = np.sum(slope**2, axis=(1, 2))
            slope *= free[nodes[bad], None]
            reach = (1.3 * SQUEEZED - ratio[bad, worst]) / (np.sum(slope**2, axis=(1, 2)) + 0.05 * size + 1e-300)
            steps = np.concatenate([reach[:, None, None] * slope, np.ones((*slope.shape[:2], 1))], axis=2)
            sums = shared_sum(node_map, sum_rows(nodes[bad].ravel(), steps.reshape(-1, domain.dim + 1), len(x)))
            moved = sums[:, :-1].any(axis=1)
            if not anywhere(comm, moved):
                break
            x = x + sums[:, :-1] / np.maximum(sums[:, -1:], 1)
            changed = np.flatnonzero(moved[nodes].any(axis=1))
            ratio[changed] = ratios(changed)

        wanted = x
        while anywhere(comm, crushed := ratio.min(axis=1) < CRUSHED):
            back = shared_sum(node_map, np.bincount(nodes[crushed].ravel(), minlength=len(x))) > 0
            x = np.where(back[:, None], straight + 0.7 * (x - straight), x)
            ratio = ratios()
        if gap := largest(comm, np.linalg.norm(x - wanted, axis=1)[~free]):
            warn(
                comm,
                f"Some nodes stay up to {gap:.3g} off the curved boundary, since cells would turn inside out. "
                "Refine further, or start from a mesh that follows the boundary more closely.",
            )
    mesh.geometry.x[:, : domain.dim] = x
    domain._cells = Cells(mesh)


def _nodes_on(domain: Domain, facets: np.ndarray) -> np.ndarray:
    """(local nodes,) whether each node lies on one of the local `facets`. Collective."""
    mesh = domain.mesh
    cell, facet = domain._cells.sides(facets).T
    on = nodes_on_facets(mesh.basix_cell(), compat.geometry_degree(mesh))[facet]
    counts = np.bincount(compat.geometry_dofmap(mesh)[cell][on], minlength=len(mesh.geometry.x))
    return shared_sum(mesh.geometry.index_map(), counts) > 0


def _projected(domain: Domain, points: np.ndarray) -> np.ndarray:
    """`points` (local nodes, dim) on their boundaries. Where two meet, their projections take turns."""
    x = points.copy()
    on = {name: _nodes_on(domain, domain.facets(name)) for name in domain._projections}
    shared = np.sum([np.zeros(len(x)), *on.values()], axis=0) > 1
    for turn in range(200):
        before = x[shared]
        for name, projection in domain._projections.items():
            chosen = on[name] & shared if turn else on[name]
            x[chosen] = project(domain.comm, name, projection, x[chosen])
        if not anywhere(domain.comm, np.abs(x[shared] - before).T > 1e-15 * np.abs(before).sum(axis=1)):
            break
    return x


def _held_nodes(domain: Domain) -> np.ndarray:
    """(local nodes,) the nodes that shape the body or one of its groups. Collective."""
    cells, mesh = domain._cells, domain.mesh
    facets = [np.flatnonzero(cells.exterior), *domain._groups["boundary"].values()]
    for name in domain.regions:
        inside = np.zeros(cells.facets.shape)
        inside[domain.cells(name)] = 1
        facets.append(np.flatnonzero(cells.sum_on_facets(inside) == 1))
    named = np.isin(cells.vertices, domain.vertices(domain.points) if domain.points else [])
    nodes = compat.geometry_dofmap(mesh)[: cells.count, : named.shape[1]][named]
    at_points = shared_sum(mesh.geometry.index_map(), np.bincount(nodes, minlength=len(mesh.geometry.x))) > 0
    return _nodes_on(domain, np.concatenate(facets)) | at_points
