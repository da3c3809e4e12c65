import pytest
from cases import cantilever, clamped

import dualfem as df

SOLVES = [df.solve_compatible, df.solve_equilibrium, df.analyse]


@pytest.mark.mpi
@pytest.mark.parametrize("solve", SOLVES)
def test_a_solve_that_does_not_converge_is_an_error(solve):
    with pytest.raises(df.SolverError, match=r"failed after 2 iterations \(DIVERGED_MAX_IT\).*ksp_max_it"):
        solve(cantilever(2, 4), petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2})


@pytest.mark.parametrize("solve", SOLVES)
def test_unknown_solver_options_are_named(solve):
    with pytest.raises(df.SolverError, match="nonsense"):
        solve(cantilever(2, 2), petsc_options={"pc_type": "nonsense"})
    with pytest.raises(df.DualFemError, match="must be a dict"):
        solve(cantilever(2, 2), petsc_options="-pc_type lu")


@pytest.mark.parametrize(
    "options", [{"pc_type": "lu"}, {"pc_type": "gamg"}, {"ksp_type": "cg"}, {"pc_type": "jacobi"}]
)
@pytest.mark.parametrize("solve", SOLVES[:2])
def test_all_solvers_agree(solve, options):
    problem = cantilever(2, 4, seed=1)
    assert solve(problem, petsc_options=options).strain_energy == pytest.approx(
        solve(problem).strain_energy, rel=1e-8
    )


@pytest.mark.mpi
def test_a_solve_that_cannot_fit_is_refused_with_the_way_out(monkeypatch):
    problem = clamped(3, 7)
    monkeypatch.setenv("DUALFEM_MEMORY_GB", "0.001")
    for solve in SOLVES:
        with pytest.raises(df.SolverError, match=r"needs about .* GB.*coarser mesh"):
            solve(problem)
    monkeypatch.setenv("DUALFEM_MEMORY_GB", "0.03")
    with pytest.raises(df.SolverError, match=r'Factorising .*"ksp_type": "cg"'):
        df.solve_compatible(problem)
    assert df.solve_compatible(problem, petsc_options={"ksp_type": "cg"}).strain_energy == pytest.approx(
        0.0152, rel=2e-3
    )
