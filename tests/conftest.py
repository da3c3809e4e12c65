import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from mpi4py import MPI

import pytest


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        for item in items:
            if item.get_closest_marker("serial"):
                item.add_marker(pytest.mark.skip(reason="starts its own processes"))


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that all ranks agree on."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
