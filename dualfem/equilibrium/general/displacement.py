"""A displacement Function and its strain at any points of triangles, quadrilaterals or tetrahedra."""

from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from dualfem.mesh.cells import Cells
from dualfem.model import mandel


class CellMaps:
    """The maps x = origin + axes @ xi + twist * xi_0 * xi_1 from the reference cell to the straight cells.

    `bent` (cells,) marks the quadrilaterals that are no parallelograms. There a displacement is no polynomial in x.
    """

    def __init__(self, cells: Cells) -> None:
        corners = cells.corners
        self.is_simplex = corners.shape[1] == cells.dim + 1
        self._origin, edges = corners[:, 0], corners[:, 1:] - corners[:, :1]
        self._axes = edges[:, : cells.dim].transpose(0, 2, 1)
        self._twist = np.zeros_like(self._origin) if self.is_simplex else edges[:, 2] - edges[:, 1] - edges[:, 0]
        self.inverse_axes = np.linalg.inv(self._axes)
        #: The twist in the cell's own axes, where the map is xi + bend * xi_0 * xi_1.
        self._bend = (self.inverse_axes @ self._twist[:, :, None])[:, :, 0]
        self.bent = np.abs(self._bend).max(axis=1) > 1e-13

    def pull_back(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reference coordinates of `points` (items, points, dim) in `cells` (items,), and the inverse
        Jacobians (items, points or 1, dim, dim)."""
        inverses = self.inverse_axes[cells, None]
        if not self.bent[cells].any():
            return self._in_own_axes(points, cells), inverses
        local, bend = self._in_own_axes(points, cells), self._bend[cells, None]
        root, skew = self._determinant(local, bend)
        xi = 2 * local / np.stack([1 - skew + root, 1 + skew + root], axis=2)
        (a, b), (s, t) = np.moveaxis(bend, 2, 0), np.moveaxis(xi, 2, 0)
        adjugate = np.stack([1 + b * s, -a * s, -b * t, 1 + a * t], axis=2) / root[:, :, None]
        return xi, adjugate.reshape(*root.shape, 2, 2) @ inverses

    def extra_degree(self, corners: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(pieces,) how many more degrees a rule should have on the triangles `corners` in bent cells.

        The inverse map is singular only where the square of its determinant, which is affine in x, vanishes.
        Polynomials converge at the rate that the distance from that line gives.
        """
        if not self.bent[cells].any():
            return np.zeros(len(cells))
        root = self._determinant(self._in_own_axes(corners, cells), self._bend[cells, None])[0]
        rate = np.maximum(np.ptp(root, axis=1) / (root.max(axis=1) + root.min(axis=1)), 1e-16)
        return np.where(self.bent[cells], 3 + np.ceil(np.log(1e-12) / np.log(np.minimum(rate, 0.99))), 0)

    def _in_own_axes(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return (points - self._origin[cells, None]) @ self.inverse_axes[cells].transpose(0, 2, 1)

    @staticmethod
    def _determinant(local: np.ndarray, bend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The determinant of the map at `local`, in the cell's own axes, and the cross product with `bend`."""
        skew = local[..., 0] * bend[..., 1] - local[..., 1] * bend[..., 0]
        return np.sqrt(np.maximum((1 - skew) ** 2 + 4 * bend[..., 1] * local[..., 0], 0)), skew


class Displacement:
    """A continuous vector Function on the mesh of `cells`, of any polynomial element. Making it is collective.

    Attributes:
        coefficients: (cells, polynomials, dim) in Basix's orthonormal basis of the reference cell.
        total_degree: its degree as a polynomial in x, in cells that are not bent.
    """

    def __init__(self, cells: Cells, maps: CellMaps, function: Any) -> None:
        self._maps, self._cell = maps, cells.mesh.basix_cell()
        self._degree = int(function.ufl_element().embedded_superdegree)
        self.total_degree = self._degree * (1 if maps.is_simplex else 2)
        variant = basix.LagrangeVariant.legendre
        element = basix.ufl.element("DG", self._cell, self._degree, lagrange_variant=variant, shape=(cells.dim,))
        broken = dolfinx.fem.Function(dolfinx.fem.functionspace(cells.mesh, element))
        broken.interpolate(function)
        self.coefficients = broken.x.array.reshape(-1, cells.dim)[broken.function_space.dofmap.list[: cells.count]]

    def __call__(self, xi: np.ndarray, inverses: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (items, points, dim) and the Mandel strains (items, points, components), for what
        `CellMaps.pull_back` gave."""
        table = basix.polynomials.tabulate_polynomial_set(
            self._cell, basix.PolysetType.standard, self._degree, 1, xi.reshape(-1, xi.shape[2])
        )
        values = table.reshape(*table.shape[:2], *xi.shape[:2]).transpose(0, 2, 3, 1) @ self.coefficients[cells]
        return values[0], mandel.to_vector(np.moveaxis(values[1:], 0, 3) @ inverses)
