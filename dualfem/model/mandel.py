"""Symmetric tensors as vectors, in Mandel's notation.

The components are xx, yy, xy in 2D and xx, yy, zz, yz, xz, xy in 3D, as in Voigt's order. Shears carry the
factor sqrt(2), for stress and strain alike, so the dot product of two vectors is the tensors' `a : b`.
"""

import itertools
from functools import cache
from typing import Any

import numpy as np
import ufl

PAIRS = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}

#: The components of a 3D vector that lie in the xy plane.
IN_PLANE = [0, 1, 5]


@cache
def weights(dim: int) -> np.ndarray:
    """(components,) 1 for a normal component, sqrt(2) for a shear."""
    return np.array([1.0 if i == j else np.sqrt(2.0) for i, j in PAIRS[dim]])


@cache
def basis(dim: int) -> np.ndarray:
    """(components, dim, dim) the orthonormal tensors that the components refer to."""
    tensors = np.zeros((len(PAIRS[dim]), dim, dim))
    for k, (i, j) in enumerate(PAIRS[dim]):
        tensors[k, i, j] = tensors[k, j, i] = 1 / weights(dim)[k]
    return tensors


def to_vector(tensors: np.ndarray) -> np.ndarray:
    """(..., dim, dim) to (..., components), dropping the skew part."""
    return np.tensordot(tensors, basis(tensors.shape[-1]), axes=([-2, -1], [1, 2]))


def to_tensor(vectors: np.ndarray) -> np.ndarray:
    """(..., components) to (..., dim, dim)."""
    return np.tensordot(vectors, basis({3: 2, 6: 3}[vectors.shape[-1]]), axes=1)


def congruence(maps: np.ndarray) -> np.ndarray:
    """The matrices (..., components, components) of `s -> A s A^T`, for `maps` A (..., dim, dim)."""
    dim = maps.shape[-1]
    entries = np.ascontiguousarray(np.moveaxis(maps, (-2, -1), (0, 1)))
    result = np.empty((len(PAIRS[dim]),) * 2 + maps.shape[:-2])
    for (s, (i, j)), (t, (k, m)) in itertools.product(enumerate(PAIRS[dim]), repeat=2):
        scale = weights(dim)[s] * weights(dim)[t] / 2
        result[s, t] = scale * (entries[i, k] * entries[j, m] + entries[i, m] * entries[j, k])
    return np.ascontiguousarray(np.moveaxis(result, (0, 1), (-2, -1)))


def ufl_vector(tensor: Any) -> Any:
    """The UFL vector of the symmetric part of a UFL tensor."""
    root_half = float(np.sqrt(0.5))
    pairs = PAIRS[tensor.ufl_shape[0]]
    return ufl.as_vector([tensor[i, i] if i == j else root_half * (tensor[i, j] + tensor[j, i]) for i, j in pairs])


def ufl_tensor(vector: Any) -> Any:
    """The symmetric UFL tensor of a UFL vector."""
    dim = {3: 2, 6: 3}[vector.ufl_shape[0]]
    entries = {pair: vector[k] / float(weights(dim)[k]) for k, pair in enumerate(PAIRS[dim])}
    return ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in range(dim)] for i in range(dim)])
