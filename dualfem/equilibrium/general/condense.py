"""From the matrices of the forms to one stiffness matrix a cell (1996 paper, section 6).

The stress and the inner displacement of each part go first, which leaves a primitive element. The parts of a
cell are then joined, and the sides between them go too.
"""

import numpy as np

from dualfem.backend.errors import DualFemError
from dualfem.equilibrium.general.layout import Layout


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The products (..., rows) of `matrices` (..., rows, columns) and `vectors` (..., columns)."""
    return (matrices @ vectors[..., None])[..., 0]


class Primitives:
    """Primitive elements. All arrays start with the axes (cells, parts).

    Args:
        flexibility: F (stresses, stresses).
        traction: D (side unknowns, stresses).
        divergence: B (inner unknowns, stresses).
        side_stiffness, cell_stiffness: square matrices of the side and of the inner unknowns, or None.

    Attributes:
        inner_response: (inner unknowns, side unknowns) the inner displacement under each side displacement.
    """

    def __init__(
        self,
        flexibility: np.ndarray,
        traction: np.ndarray,
        divergence: np.ndarray,
        side_stiffness: np.ndarray | None = None,
        cell_stiffness: np.ndarray | None = None,
    ) -> None:
        self.traction, self.divergence = traction, divergence
        self.side_stiffness, self.cell_stiffness = side_stiffness, cell_stiffness
        try:
            #: L^-1, where F = L L^T. Products of its images are symmetric and not negative, whatever the rounding.
            self._root = np.linalg.inv(np.linalg.cholesky(flexibility))
        except np.linalg.LinAlgError:
            raise DualFemError(
                "The flexibility of an element is not positive definite. Check the material and the forms."
            ) from None
        inner = self._root @ transposed(divergence)
        gram = transposed(inner) @ inner
        self._inner_flexibility = np.linalg.inv(gram if cell_stiffness is None else gram + cell_stiffness)
        self.inner_response = self._inner_flexibility @ (transposed(inner) @ self._root @ transposed(traction))

    def stiffness_root(self) -> np.ndarray:
        """(stresses, side unknowns) the matrix R with R^T R = D F^-1 D^T on the stresses without divergence."""
        return self._root @ (transposed(self.traction) - transposed(self.divergence) @ self.inner_response)

    def stiffness(self) -> np.ndarray:
        """(side unknowns, side unknowns) the side forces under each side displacement."""
        root = self.stiffness_root()
        result = transposed(root) @ root
        if self.cell_stiffness is not None:
            result += transposed(self.inner_response) @ self.cell_stiffness @ self.inner_response
        return result if self.side_stiffness is None else result + self.side_stiffness

    def stress(self, deformation: np.ndarray) -> np.ndarray:
        """F^-1 times the generalised `deformation` (stresses,), as in Eq. 19."""
        return times(transposed(self._root), times(self._root, deformation))

    def forces(self, stress: np.ndarray, sides: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loads on the sides and inside that a stress and the two displacements balance."""
        on_sides, inside = times(self.traction, stress), -times(self.divergence, stress)
        if self.side_stiffness is not None:
            on_sides += times(self.side_stiffness, sides)
        if self.cell_stiffness is not None:
            inside += times(self.cell_stiffness, inner)
        return on_sides, inside

    def respond(self, sides: np.ndarray, inner_load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stress and the inner displacement under a side displacement and a load inside."""
        inner = times(self.inner_response, sides) + times(self._inner_flexibility, inner_load)
        deformation = times(transposed(self.traction), sides) - times(transposed(self.divergence), inner)
        return self.stress(deformation), inner


class Elements:
    """The cells `batch` of `layout`, each joined from its `primitives`.

    Attributes:
        unknowns: (cells, parts, side unknowns of a part) their places among the side unknowns of the cell.
        stiffness: (cells, outer unknowns, outer unknowns), Eq. 21.
    """

    def __init__(self, primitives: Primitives, layout: Layout, batch: slice) -> None:
        self.primitives, self.batch, self._layout = primitives, batch, layout
        parts = primitives.stiffness()
        self._per_side = parts.shape[2] // layout.sides.shape[2]
        self.unknowns = layout.unknowns(self._per_side, batch)
        outer, size = self._per_side * layout.num_outer, self._per_side * (layout.num_outer + layout.num_inner)
        joined, cells = np.zeros((len(parts), size, size)), np.arange(len(parts))[:, None, None]
        for part in range(parts.shape[1]):
            joined[cells, self.unknowns[:, part, :, None], self.unknowns[:, part, None, :]] += parts[:, part]

        self._inner_flexibility = _pseudo_inverse(joined[:, outer:, outer:], layout.crossed[batch])
        #: (cells, all side unknowns, outer unknowns) how all sides follow the outer ones, Eq. 20.
        self._follow = np.zeros((len(parts), size, outer))
        self._follow[:, :outer] = np.eye(outer)
        self._follow[:, outer:] = -self._inner_flexibility @ joined[:, outer:, :outer]
        stiffness = transposed(self._follow) @ joined @ self._follow
        self.stiffness = (stiffness + transposed(stiffness)) / 2

    def on_parts(self, sides: np.ndarray) -> np.ndarray:
        """The side unknowns (cells, parts, unknowns) of the parts, from those (cells, unknowns) of the cells."""
        return np.take_along_axis(sides[:, None], self.unknowns, axis=2)

    def joined(self, on_parts: np.ndarray) -> np.ndarray:
        """The sums (cells, unknowns) of forces (cells, parts, unknowns) on the sides of the parts."""
        values = on_parts.reshape(*on_parts.shape[:2], -1, self._per_side)
        return self._layout.sum_on_sides(values, self.batch).reshape(len(values), -1)

    def outer_load(self, side_load: np.ndarray, inner_load: np.ndarray) -> np.ndarray:
        """The load (cells, outer unknowns) that stands for loads on all sides and inside the parts."""
        return times(transposed(self._follow), self._on_sides(side_load, inner_load))

    def respond(
        self, outer: np.ndarray, side_load: np.ndarray, inner_load: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stress, inner and side displacements under those loads and an `outer` displacement, Eq. 22."""
        sides, count = times(self._follow, outer), outer.shape[1]
        sides[:, count:] += times(self._inner_flexibility, self._on_sides(side_load, inner_load)[:, count:])
        return *self.primitives.respond(self.on_parts(sides), inner_load), sides

    def _on_sides(self, side_load: np.ndarray, inner_load: np.ndarray) -> np.ndarray:
        return side_load + self.joined(times(transposed(self.primitives.inner_response), inner_load))


def _pseudo_inverse(matrices: np.ndarray, crossed: np.ndarray) -> np.ndarray:
    """The inverses of K_ii (cells, n, n), without the one benign mode of each `crossed` cell.

    The geometry says where there is such a mode, so no threshold has to tell it from a soft one.
    """
    result = np.empty_like(matrices)
    result[~crossed] = np.linalg.inv(matrices[~crossed])
    if crossed.any():
        scales = 1 / np.sqrt(np.einsum("cii->ci", matrices[crossed]))[:, :, None]
        values, vectors = np.linalg.eigh(matrices[crossed] * scales * transposed(scales))
        # Springs on the inner sides may hold the mode.
        values[values[:, 0] < 1e-11, 0] = np.inf
        vectors *= scales
        result[crossed] = (vectors / values[:, None]) @ transposed(vectors)
    return result
