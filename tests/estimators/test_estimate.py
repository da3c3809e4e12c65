import dolfinx
import numpy as np
import pytest
from cases import WORLD, cantilever

import dualfem as df


@pytest.fixture(scope="module")
def solved():
    problem = cantilever(2, 2)
    return problem, df.solve_compatible(problem)


def test_the_default_is_the_guaranteed_bound(solved):
    problem, solution = solved
    result = df.estimate(problem, solution.displacement)
    assert result.guaranteed
    assert result.error == pytest.approx(df.analyse(problem).error_bound, rel=1e-9)


def test_a_function_and_its_solution_give_the_same_and_stay_unchanged(solved):
    problem, solution = solved
    before = solution.displacement.x.array.copy()
    one, other = (df.estimate(problem, each, df.Residual()) for each in (solution, solution.displacement))
    assert one.relative_error == pytest.approx(other.relative_error, rel=1e-12)
    assert one.solution.strain_energy == pytest.approx(solution.strain_energy, rel=1e-12)
    assert np.array_equal(before, solution.displacement.x.array)


def test_the_wrong_kind_of_solution_is_refused(solved):
    problem, solution = solved
    equilibrium = df.solve_equilibrium(problem)
    with pytest.raises(df.DualFemError, match=r"Residual starts from a displacement .* EquilibriumSolution"):
        df.estimate(problem, equilibrium, df.Residual())
    with pytest.raises(df.DualFemError, match="solve_equilibrium"):
        df.estimate(problem, solution.displacement, df.CompatibilityDefaults())
    with pytest.raises(df.DualFemError, match="solve_multifield"):
        df.estimate(problem, solution, df.Multifield())
    with pytest.raises(df.DualFemError, match="another problem"):
        df.estimate(cantilever(2, 2), equilibrium, df.CompatibilityDefaults())
    with pytest.raises(df.DualFemError, match="another mesh"):
        df.estimate(cantilever(2, 2), solution, df.Residual())
    with pytest.raises(df.DualFemError, match="whole vector"):
        df.estimate(problem, dolfinx.fem.Function(dolfinx.fem.functionspace(problem.domain.mesh, ("P", 1))))
    with pytest.raises(df.DualFemError, match="must be an Elasticity"):
        df.estimate(solution, problem)


def test_a_multifield_solution_on_cut_cells_belongs_to_the_uncut_problem(solved):
    problem = solved[0]
    solution = df.solve_multifield(problem)
    assert df.estimate(problem, solution, df.Multifield()).error == pytest.approx(solution.error)
    with pytest.raises(df.DualFemError, match="another problem"):
        df.estimate(problem.replace(loads=[]), solution, df.Multifield())


class Number:
    def estimate(self, problem, solution):
        return 0.5


@pytest.mark.parametrize(
    ("estimator", "message"),
    [(df.Residual, r"Write Residual\(\)"), ("residual", "needs the method"), (Number(), "must return an Estimate")],
)
def test_what_is_no_estimator_is_refused(solved, estimator, message):
    with pytest.raises(df.DualFemError, match=message):
        df.estimate(*solved, estimator)


@pytest.mark.mpi
def test_a_failure_on_one_rank_reaches_all(solved):
    class Failing:
        def estimate(self, problem, solution):
            result = df.Residual().estimate(problem, solution)
            if WORLD.rank == WORLD.size - 1:
                raise KeyError("the last rank's own")
            return result

    with pytest.raises(df.DualFemError, match=r"Failing failed: KeyError.*last rank's own"):
        df.estimate(*solved, Failing())
