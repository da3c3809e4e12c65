"""What must happen before anything else is imported."""

import os


def prepare() -> None:
    """Start MPI, and check that DOLFINx is there."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpi4py import MPI  # noqa: F401

    from dualfem.backend.mpi import abort_on_uncaught_exception

    abort_on_uncaught_exception()
