"""The weak norms of the displacement error, estimated from a sequence of meshes (section 4.4)."""

from typing import Any

import dolfinx
import numpy as np

from dualfem.backend.mpi import largest
from dualfem.estimators.recovery.norms import WeakNorms
from dualfem.mesh.curved import is_curved


def distances(fine: Any, coarse: Any, facets: np.ndarray) -> np.ndarray:
    """The `WeakNorms` "cells" and "sides" (2,) of the difference of two solutions (Eq. 31). Collective.

    They include the thickness. `facets` belong to the mesh of `fine`. The meshes need not be nested.
    """
    problem, space = fine.problem, fine.displacement.function_space
    domain, other = problem.domain, coarse.problem.domain
    # A refined curved boundary bulges out of the coarse mesh, by much less than a cell.
    reach = largest(domain.comm, np.ptp(other._cells.corners, axis=1)) * (0.25 if is_curved(other) else 1e-8)
    carried, cells = dolfinx.fem.Function(space), np.arange(len(space.dofmap.list), dtype=np.int32)
    found = dolfinx.fem.create_interpolation_data(space, coarse.displacement.function_space, cells, reach)
    carried.interpolate_nonmatching(coarse.displacement, cells, found)
    difference = (fine.displacement.x.array - carried.x.array)[: space.dofmap.index_map.size_local * domain.dim]
    with WeakNorms(problem, space, facets) as weak:
        return np.array([weak.of(norm, difference) for norm in ("cells", "sides")]) * problem.thickness**0.5


def remaining_share(fine: Any, coarse: Any) -> float:
    """The L2 error of the estimate `fine` over its distance from that of `coarse`, by extrapolation.

    The error falls by a factor r: at the optimal rate in the number of unknowns, or as the estimates of the energy
    error say if that is slower. The distance is then at least 1 / r - 1 times the remaining error.
    """
    degree, dim = fine.solution.degree, fine.problem.domain.dim
    factor = (coarse.solution.num_dofs / fine.solution.num_dofs) ** ((degree + 1) / dim)
    if coarse.recovery_error > 0:
        factor = max(factor, min((fine.recovery_error / coarse.recovery_error) ** (1 + 1 / degree), 0.9))
    return factor / (1 - factor)
