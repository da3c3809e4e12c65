"""Finding places where a mesh looks whole but is not joined, on one rank."""

import numpy as np
from scipy.spatial import KDTree

from dualfem.mesh.quality import point_text

#: Places coincide if they are nearer than this fraction of the shortest edge of a facet there.
TOUCHING = 1e-4


def crack_notes(points: np.ndarray, facets: np.ndarray) -> list[str]:
    """Warnings of coincident nodes and of overlapping sides among the outer `facets` (facets, dim)."""
    corners = points[facets]
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    vertices, reach = np.unique(facets), np.full(len(points), np.inf)
    if not len(vertices):
        return []
    np.minimum.at(reach, facets, TOUCHING * shortest[:, None])
    distance = KDTree(points[vertices]).query(points[vertices], k=2)[0][:, 1]
    doubled = vertices[distance <= reach[vertices]]
    notes = []
    if len(doubled):
        notes.append(
            f"{len(doubled)} nodes coincide with others but are not merged, the first at "
            f"{point_text(points[doubled[0]])}. The cells are not joined there, as at a crack. If none is meant, "
            "merge the nodes in the mesher (Coherence or BooleanFragments in Gmsh)."
        )
    unexplained = ~np.isin(facets, doubled).any(axis=1) | ~_twinned(corners, shortest)
    if len(touching := _lying_on_others(corners[unexplained], shortest[unexplained])):
        notes.append(
            f"Some cells touch along sides that they do not share, first at {point_text(touching[0])}. Hanging "
            "nodes and meshes that do not match act as cracks. If none is meant, mesh the parts together."
        )
    return notes


def _twinned(corners: np.ndarray, shortest: np.ndarray) -> np.ndarray:
    """(facets,) whether another facet has the same centre and size."""
    marks = np.column_stack([corners.mean(axis=1), shortest])
    return KDTree(marks).query(marks, k=2)[0][:, 1] <= TOUCHING * shortest


def _lying_on_others(corners: np.ndarray, shortest: np.ndarray) -> np.ndarray:
    """The centres (centres, dim) of facets that lie within another facet. Each looks at its nearest few."""
    centres, edges = corners.mean(axis=1), corners[:, 1:] - corners[:, :1]
    if len(centres) < 2:
        return centres[:0]
    nearest = KDTree(centres).query(centres, k=min(7, len(centres)))[1]
    offsets = centres[nearest] - corners[:, :1]
    local = offsets @ np.linalg.pinv(edges)
    within = (local.min(axis=2) > -1e-9) & (local.sum(axis=2) < 1 + 1e-9)
    near = np.linalg.norm(offsets - local @ edges, axis=2) <= TOUCHING * np.minimum(shortest[nearest].T, shortest).T
    return centres[nearest[within & near & (nearest != np.arange(len(centres))[:, None])]]
