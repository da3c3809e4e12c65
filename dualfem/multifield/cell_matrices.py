"""The matrices of a UFL form cell by cell, which DOLFINx only gives summed up."""

from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl

from dualfem.backend import compat
from dualfem.backend.native import load_kernels


class CellMatrices:
    """A bilinear form with one integral over all cells. Making it is collective, and indexing is not.

    `matrices[cells]`, for a slice of the owned cells, is (cells, test unknowns, trial unknowns), in the order
    of the spaces' dofmaps.
    """

    def __init__(self, form: Any) -> None:
        # Expanding first drops the terms without both arguments, so they do not force a new compilation.
        self._form = compat.compile_form(ufl.algorithms.expand_derivatives(form))
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._mesh = spaces[0].mesh
        self._signs = [_signs(space) for space in spaces]
        self._kernels = load_kernels(self._mesh.comm, Path(__file__).with_suffix(".c"), {})
        kernel = self._form.ufcx_form.form_integrals[0].tabulate_tensor_float64
        self._address = int(self._form.module.ffi.cast("intptr_t", kernel))
        self._constants = np.array(dolfinx.fem.pack_constants(self._form))
        self._coefficients = np.array(next(iter(dolfinx.fem.pack_coefficients(self._form).values())))

    def __getitem__(self, cells: slice) -> np.ndarray:
        rows, columns = (signs[cells] for signs in self._signs)
        nodes = self._mesh.geometry.x[compat.geometry_dofmap(self._mesh)[cells][: len(rows)]]
        result = np.zeros((len(rows), rows.shape[1], columns.shape[1]))
        packed = np.ascontiguousarray(self._coefficients[cells])
        self._kernels.call(
            "cell_matrices", self._address, len(result), result, result[0].size, packed, packed.shape[1],
            nodes, nodes[0].size, self._constants,
        )  # fmt: skip
        result *= rows[:, :, None] * columns[:, None, :]
        return result


def _signs(space: Any) -> np.ndarray:
    """(owned cells, unknowns of a cell) -1 for the odd shape functions of a side that runs backwards, else 1."""
    topology = space.mesh.topology
    count, nodes = topology.index_map(topology.dim).size_local, space.dofmap.list.shape[1]
    signs = np.ones((count, nodes))
    if space.element.needs_dof_transformations:
        topology.create_entity_permutations()
        if count:
            space.element.T_apply(signs.reshape(-1), topology.get_cell_permutation_info()[:count], 1)
    return np.rint(signs).astype(np.int8).repeat(space.dofmap.bs, axis=1)
