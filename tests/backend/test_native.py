from mpi4py import MPI

import numpy as np
import pytest

import dualfem as df
from dualfem.backend.native import load_kernels


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("DUALFEM_CACHE", str(tmp_path / "a cache; with spaces"))
    path = tmp_path / "scale.c"
    path.write_text("long scale(long n, double *x) { for (long i = 0; i < n; i++) x[i] *= FACTOR; return n; }")
    return path


def test_each_size_is_compiled_once_and_kept(source):
    for factor in (2, 3, 2):
        x = np.ones(4)
        assert load_kernels(MPI.COMM_SELF, source, {"FACTOR": factor}).call("scale", 4, x) == 4
        assert x.tolist() == [factor] * 4
    assert len(list((source.parent / "a cache; with spaces").iterdir())) == 2


def test_a_missing_compiler_is_named(source, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(df.DualFemError, match=r"no-such-compiler.*Install GCC"):
        load_kernels(MPI.COMM_SELF, source, {"FACTOR": 2})


def test_a_cache_that_cannot_be_written_is_named(source, monkeypatch):
    monkeypatch.setenv("DUALFEM_CACHE", str(source / "below a file"))
    with pytest.raises(df.DualFemError, match="Set DUALFEM_CACHE"):
        load_kernels(MPI.COMM_SELF, source, {"FACTOR": 2})
