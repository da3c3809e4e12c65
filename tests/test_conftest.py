"""A test that fails on one rank fails the run, and does not hang it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
from mpi4py.MPI import COMM_WORLD

def test_fails_at_its_end():
    assert COMM_WORLD.rank != 1, "first failure"

def test_passes():
    assert COMM_WORLD.allreduce(1) == 2

def test_leaves_rank_0_waiting():
    assert COMM_WORLD.rank != 1, "second failure"
    COMM_WORLD.barrier()
"""


@pytest.mark.serial
@pytest.mark.parametrize(
    ("selection", "expected"),
    [("not waiting", ["first failure", "on rank 1", "1 failed, 1 passed"]), ("waiting", ["second failure"])],
)
def test_a_failure_on_one_rank(selection, expected, tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_ranks.py").write_text(TESTS)
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    run = subprocess.run(
        [mpirun, "-n", "2", sys.executable, "-m", "pytest", "-q", "-k", selection],
        cwd=tmp_path,
        env=os.environ | {"DUALFEM_TEST_PATIENCE": "1" if selection == "waiting" else "60"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert run.returncode != 0
    assert [text for text in expected if text not in run.stdout + run.stderr] == []
