"""The size ratios of Pereira and Almeida (2003), which aim at an optimal mesh in one step."""

from mpi4py import MPI

import numpy as np

from dualfem.backend.mpi import total


def size_ratios(
    comm: MPI.Comm, indicators: np.ndarray, reduction: float, rate: float, dim: int, strengths: np.ndarray
) -> np.ndarray:
    """The ratio chi (owned cells,) of the new to the present size that divides the error by `reduction`.

    An optimal mesh with the required error has M = NE reduction^(D / rate) cells, each with the indicator
    required / sqrt(M). A cell gets there with chi = (required / (sqrt(M) indicator))^(1 / order), where the order
    is rate + D / 2 (Eq. 14), or the cell's strength at a singular corner (Eq. 15). Collective.

    Args:
        indicators: (owned cells,) whose squares sum to the squared error.
        rate: of the error in the cell size. It is p for the energy norm, and p + p_bar for a goal.
        strengths: (owned cells,) lambda for the energy norm, lambda + lambda_bar for a goal, or infinity.
    """
    required = np.sqrt(total(comm, indicators**2)) / reduction
    cells = total(comm, len(indicators)) * reduction ** (dim / rate)
    with np.errstate(divide="ignore", over="ignore"):
        return (required / (np.sqrt(cells) * indicators)) ** (1 / np.minimum(strengths, rate + dim / 2))


def halvings(ratios: np.ndarray) -> np.ndarray:
    """The number of times (owned cells,) to halve each cell so as to come nearest to its size ratio."""
    return np.rint(-np.log2(np.clip(ratios, 2.0**-60, 1))).astype(np.int32)
