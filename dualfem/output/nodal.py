"""Fields as values at the equispaced Lagrange nodes of each cell, so that jumps between cells are kept."""

from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from dualfem.backend import compat

#: Above this degree, a field is shown by its interpolant.
HIGHEST_DEGREE = 10


@dataclass(frozen=True)
class Nodes:
    """The nodes of `degree` in some owned `cells` (cells,) of `mesh`, in Basix's order."""

    mesh: Any
    cells: np.ndarray
    degree: int

    @classmethod
    def holding(cls, mesh: Any, fields: list[Any], cells: np.ndarray | None = None) -> "Nodes":
        """The nodes that represent the geometry and `fields` exactly, if these are polynomials."""
        if cells is None:
            cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        degrees = [compat.geometry_degree(mesh), *map(_degree_of, fields)]
        return cls(mesh, cells.astype(np.int32), min(max(degrees), HIGHEST_DEGREE))

    @property
    def element(self) -> Any:
        family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
        return basix.create_element(family, self.mesh.basix_cell(), self.degree, variant, discontinuous=True)

    def coordinates(self) -> np.ndarray:
        """(cells, nodes, dim)."""
        geometry = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        table = geometry.tabulate(0, self.element.points)[0, :, :, 0]
        # Without round-off in its zeros and ones, neighbours agree on their vertices to the last bit.
        table = np.where(np.abs(table - table.round()) < 1e-14, table.round(), table)
        return table @ self.mesh.geometry.x[compat.geometry_dofmap(self.mesh)[self.cells], : self.mesh.geometry.dim]

    def values(self, field: Any) -> np.ndarray:
        """The values (cells, nodes, ...) of a Function or UFL expression. Collective."""
        points = self.element.points
        expression = dolfinx.fem.Expression(field, points, comm=self.mesh.comm)
        shape = (len(self.cells), len(points), *field.ufl_shape)
        return expression.eval(self.mesh, self.cells).reshape(shape) if len(self.cells) else np.zeros(shape)

    def table(self, points: np.ndarray) -> np.ndarray:
        """The matrix (points, nodes) that interpolates nodal values at reference `points` (points, dim)."""
        return self.element.tabulate(0, points)[0, :, :, 0]


def mesh_of(field: Any, default: Any) -> Any:
    """The mesh on which a Function or UFL expression lives."""
    functions = ufl.algorithms.extract_coefficients(field)
    return functions[0].function_space.mesh if functions else default


def padded(values: np.ndarray, rank: int) -> np.ndarray:
    """`values`, with zeros that make each of its last `rank` axes 3 long."""
    widths = [(0, 0)] * (values.ndim - rank) + [(0, 3 - size) for size in values.shape[values.ndim - rank :]]
    return np.pad(values, widths) if rank else values


def _degree_of(field: Any) -> int:
    return int(np.max(ufl.algorithms.estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(field))))
