import numpy as np
import pytest
from cases import WORLD

from dualfem.adaptivity.marking import mark_bulk, mark_maximum

pytestmark = pytest.mark.mpi


def marked(mark, squares, fraction):
    """The marks of a whole array, of which the first of several ranks holds nothing."""
    shares = np.array_split(np.arange(len(squares)), max(WORLD.size - 1, 1))
    mine = [np.zeros(0, dtype=int), *shares][WORLD.rank + (WORLD.size == 1)]
    return set(np.concatenate(WORLD.allgather(mine[mark(WORLD, squares[mine], fraction)])).tolist())


@pytest.mark.parametrize("seed", range(5))
def test_marks_equal_those_from_sorting(seed):
    rng = np.random.default_rng(seed)
    squares, fraction = rng.lognormal(0, 1 + seed, 200) * 10.0 ** rng.integers(-200, 200), rng.uniform(0.1, 0.95)
    order = np.argsort(-squares)
    count = np.searchsorted(np.cumsum(squares[order]), fraction * squares.sum()) + 1
    assert marked(mark_bulk, squares, fraction) == set(order[:count])
    large = np.sqrt(squares) >= fraction * np.sqrt(squares.max())
    assert marked(mark_maximum, squares, fraction) == set(np.flatnonzero(large))


@pytest.mark.parametrize("seed", range(5))
def test_round_off_does_not_split_ties(seed):
    squares = np.array([1.0, 4, 1, 4, 1, 4, 1, 0]) * (1 + 1e-12 * np.random.default_rng(seed).normal(size=8))
    assert marked(mark_bulk, squares, 0.1) == marked(mark_bulk, squares, 0.75) == {1, 3, 5}
    assert marked(mark_maximum, squares, 1) == {1, 3, 5}
    assert marked(mark_maximum, squares, 0.5) == marked(mark_bulk, squares, 1) == set(range(7))


def test_no_error_marks_nothing():
    assert marked(mark_bulk, np.zeros(4), 0.5) == marked(mark_maximum, np.zeros(4), 0.5) == set()
