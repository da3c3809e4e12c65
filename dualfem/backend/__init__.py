"""The thin layer over MPI, PETSc, the C compiler and the DOLFINx calls that differ between versions."""
