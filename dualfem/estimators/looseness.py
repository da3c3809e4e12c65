"""Where the patch route is known to give a loose bound. docs/certify.md has the measurements behind the limits."""

import numpy as np

from dualfem.backend.mpi import local_size, shared_sum
from dualfem.equilibrium.fast.elements import Elements

#: The limit of the largest over the smallest eigenvalue of a cell's compliance. It is 1 / (1 - 2 nu) in plane strain.
MATERIAL_LIMIT = 12.0

#: The limit of a cell's stiffness over the harmonic mean of the stiffnesses at one of its vertices.
CONTRAST_LIMIT = 4.0

#: The limit of a cell's longest edge over its lowest height. Halves of squares have 2, sixths of cubes 2.4.
STRETCH_LIMIT = 6.0

#: The global route is taken if the suspect cells hold more than this share of the squared patch bound.
SHARE_LIMIT = 0.25


def suspect_cells(elements: Elements) -> np.ndarray:
    """(cells,) whether a cell is nearly incompressible, stretched, or next to a jump in stiffness. Collective."""
    cells, frames = elements.domain._cells, elements.frames
    spectra = np.linalg.eigvalsh(elements.compliances)
    suspect = (spectra[:, -1] > MATERIAL_LIMIT * spectra[:, 0])[elements.material]

    longest = np.zeros(elements.count)
    for i, j in zip(*np.triu_indices(cells.dim + 1, 1), strict=True):
        edge = frames.corners[:, i] - frames.corners[:, j]
        np.maximum(longest, np.einsum("ci,ci->c", edge, edge), out=longest)
    suspect |= np.sqrt(longest) * frames.areas.max(axis=1) > STRETCH_LIMIT * cells.dim * frames.volume

    if spectra[:, -1].max() > CONTRAST_LIMIT * spectra[:, -1].min():
        soft = spectra[elements.material, -1].repeat(cells.dim + 1)
        index, size = cells.vertices.ravel(), local_size(cells.vertex_map)
        sums = shared_sum(
            cells.vertex_map,
            np.stack([np.bincount(index, w, size) for w in (soft, 1 / soft, np.ones(len(soft)))], axis=1),
        )
        mixed = sums[:, 0] * sums[:, 1] > (CONTRAST_LIMIT + 2 + 1 / CONTRAST_LIMIT) / 4 * sums[:, 2] ** 2
        suspect |= mixed[cells.vertices].any(axis=1)
    return suspect
