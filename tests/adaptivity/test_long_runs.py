import gc
import os
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

from mpi4py import MPI

import pytest
from cases import WORLD, cantilever

import dualfem as df

KINDS = {
    "patch": {"method": "patch"},
    "global": {"method": "global"},
    "residual": {"estimator": df.Residual(), "marking": "sizes", "reduction": 2},
    "goal": {"goal": df.MeanDisplacement("x1", (0, 1))},
}


def short_run(kind, folder=None):
    return df.adapt(cantilever(2, 2), 1e-9, max_steps=2, verbose=False, checkpoint=folder, **KINDS[kind])


def free_communicators():
    """How many more communicators MPI will give, up to MPICH's limit of 2048."""
    taken = []
    try:
        while len(taken) < 2048:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


@pytest.fixture
def no_collector():
    """The collector runs at other times on other ranks, so nothing may rely on it."""
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_gives_back_its_meshes_and_communicators(kind, shared_path, no_collector):
    short_run(kind, shared_path / "first")
    cantilever(2, 1)  # A mesh is freed when the next domain is made.
    before = free_communicators()
    mesh = weakref.ref(short_run(kind, shared_path / "second").final.problem.domain.mesh)
    cantilever(2, 1)
    assert mesh() is None
    assert free_communicators() >= before


@pytest.mark.serial
def test_a_mesh_that_is_dropped_by_an_exception_leaves_mpi_working():
    code = """
from cases import *
try:
    for problem in [cantilever(2, 2), cantilever(2, 2)]:
        df.analyse(problem, degree=0)
except df.DualFemError:
    print(cantilever(2, 2).domain.num_cells)
"""
    job = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, timeout=90
    )
    assert job.stdout.strip() == b"8"


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads the memory from /proc")
def test_fifty_runs_do_not_grow():
    def measures(runs):
        for number in range(runs):
            df.adapt(cantilever(2, 12), 1e-9, max_steps=3, verbose=False, **list(KINDS.values())[number % 4])
        cantilever(2, 1)
        return resident_megabytes(), free_communicators()

    (memory, communicators), (memory_after, communicators_after) = measures(12), measures(50)
    assert communicators_after >= communicators
    assert WORLD.allreduce(memory_after - memory, MPI.MAX) < 10


FAILING = """
from cases import *
import dualfem.backend.mpi
dualfem.backend.mpi.PATIENCE = 1

def failing(result):
    if WORLD.rank == 1:
        raise ValueError("only on " + "rank one")
    return result

class Own:
    def estimate(self, problem, solution):
        return df.Residual().estimate(failing(problem), solution)
"""


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("mpirun", path=Path(sys.executable).parent), reason="needs the wheel's mpirun")
@pytest.mark.parametrize(
    "code",
    [
        # The other rank waits inside the estimator, so the job must end even though the error is caught.
        "try: df.adapt(cantilever(2, 2), 0.1, estimator=Own())\nexcept Exception: WORLD.barrier()",
        "df.Domain(box(2, 4).mesh, {'left': lambda x: failing(x[0] < 0.1)})",
        "df.adapt(failing(cantilever(2, 2)), 0.1)",
    ],
    ids=["estimator", "locator", "script"],
)
def test_an_exception_on_one_rank_ends_the_job_with_its_message(code):
    command = [str(Path(sys.executable).parent / "mpirun"), "-n", "2", sys.executable, "-c", FAILING + code]
    environment = dict(os.environ, PYTHONPATH=os.pathsep.join([str(Path(__file__).parents[1]), *sys.path]))
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as job:
        try:
            errors = job.communicate(timeout=120)[1]
        finally:
            job.terminate()
    assert job.returncode != 0
    assert "only on rank one" in errors
