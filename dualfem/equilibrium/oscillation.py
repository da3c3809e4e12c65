"""Bounds of the energy of a stress that balances what a projection leaves out of a load.

Such a leftover does no work on rigid motions, so a stress inside its own simplex can balance it. With A the map
from the Kuhn simplex, v_ref = A^T v turns the strain into A^T strain A, which brings in the constants of `korn`.

Both functions take the simplices' `corners` (simplices, dim + 1, dim) and Mandel `compliances` (simplices,
components, components). The leftover is the polynomial `excess` (simplices, polynomials, dim), in an orthonormal
basis, plus a part orthogonal to it whose root mean square is at most `remainder` (simplices,). They return energy
norms (simplices,) per unit thickness.
"""

import math

import numpy as np

from dualfem.equilibrium.korn import kuhn_constants
from dualfem.model import mandel


def body_oscillation(
    corners: np.ndarray, compliances: np.ndarray, excess: np.ndarray, remainder: np.ndarray
) -> np.ndarray:
    """For a body force."""
    dim = corners.shape[2]
    size, determinant = _mapped(corners, compliances, excess, remainder)
    return kuhn_constants(dim)[0] * size * np.sqrt(determinant / math.factorial(dim)) if len(size) else size


def side_oscillation(
    corners: np.ndarray, compliances: np.ndarray, excess: np.ndarray, remainder: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """For a traction on one face of each simplex, whose size is `areas` (simplices,)."""
    size, determinant = _mapped(corners, compliances, excess, remainder)
    return kuhn_constants(corners.shape[2])[1] * size * areas / np.sqrt(determinant) if len(size) else size


def _mapped(
    corners: np.ndarray, compliances: np.ndarray, excess: np.ndarray, remainder: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square of A^-1 load, times the largest |A^T strain A| of unit energy; and |det A|."""
    maps = np.diff(corners, axis=1).transpose(0, 2, 1)
    inverses, piola = np.linalg.inv(maps), mandel.congruence(maps)
    squares = np.square(excess @ inverses.transpose(0, 2, 1)).sum(axis=(1, 2))
    if remainder.any():
        squares += np.linalg.eigvalsh(inverses @ inverses.transpose(0, 2, 1))[:, -1] * remainder**2
    stretch = np.linalg.eigvalsh(piola.transpose(0, 2, 1) @ compliances @ piola)[:, -1]
    return np.sqrt(squares * stretch), np.abs(np.linalg.det(maps))
