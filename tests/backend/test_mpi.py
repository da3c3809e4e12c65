import gc
import weakref

import numpy as np
import pytest
from cases import WORLD

import dualfem as df
from dualfem.backend.mpi import Route, collective, largest

pytestmark = pytest.mark.mpi


def test_a_failure_on_the_last_rank_is_raised_on_all():
    with (
        pytest.raises(df.DualFemError, match="Reading failed: KeyError: 'gone'"),
        collective(WORLD, "Reading failed"),
    ):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("gone")


def test_an_error_keeps_its_class():
    with pytest.raises(df.SolverError, match="singular"), collective(WORLD):
        if WORLD.rank == 0:
            raise df.SolverError("singular")


def test_a_failure_keeps_nothing_of_its_caller_alive():
    def caller(solver):
        with collective(WORLD):
            raise KeyError("gone")

    solver = np.zeros(1)
    alive = weakref.ref(solver)
    gc.disable()
    try:
        caller(solver)
    except df.DualFemError:
        del solver
    freed = alive() is None
    gc.enable()
    assert freed


def test_a_nan_is_never_small():
    assert largest(WORLD, [np.nan if WORLD.rank == 0 else 1.0]) == np.inf


def test_replies_find_their_rows():
    rng = np.random.default_rng(WORLD.rank)
    count = 0 if WORLD.rank == 1 else 20
    destinations, rows = rng.integers(WORLD.size, size=count), rng.normal(size=(count, 2))
    route = Route(WORLD, destinations)
    assert np.array_equal(route.reply(route.send(rows) + WORLD.rank), rows + destinations[:, None])
