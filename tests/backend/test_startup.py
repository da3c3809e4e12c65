"""What `import dualfem` does in a new process."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.serial

BLAS_THREADS = """
import threadpoolctl
print({pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"})
"""


def python(code, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment | variables, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("imports", ["dualfem, scipy.linalg", "numpy, mpi4py.MPI, dolfinx, dualfem, scipy.linalg"])
def test_one_blas_thread_in_any_order_of_imports(imports):
    assert python(f"import {imports}{BLAS_THREADS}").stdout.strip() == "{1}"


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_the_users_number_of_threads_stands():
    assert "2" in python(f"import numpy, dualfem{BLAS_THREADS}", OMP_NUM_THREADS="2").stdout


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("sys.modules['mpi4py'] = None", "mpi4py is not installed"),
        ("sys.modules['petsc4py'] = None", "petsc4py is not installed"),
        ("sys.modules['dolfinx'] = None", "dolfinx is not installed"),
        ("import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.9.0'", "DOLFINx 0.9.0 is too old"),
        ("import mpi4py.MPI, dolfinx, numpy, petsc4py.PETSc as P; P.ScalarType = numpy.complex128", "complex128"),
    ],
)
def test_a_broken_stack_gives_one_message(damage, cause):
    message = python(f"import sys; {damage}; import dualfem").stderr
    assert message.count("Traceback") == 1
    assert cause in message and "dolfinx-solver-real" in message and "conda" in message


def test_a_newer_dolfinx_and_a_foreign_mpirun_give_warnings():
    code = "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.12.0.dev0'; import dualfem"
    run = python(code, OMPI_COMM_WORLD_SIZE="4")
    assert run.returncode == 0
    assert "this is 0.12.0.dev0" in run.stderr and "started 4 processes, but each runs alone" in run.stderr
