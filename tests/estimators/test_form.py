import pytest
import ufl
from cases import WORLD, cantilever

import dualfem as df


def estimate(form, **options):
    problem = cantilever(2, 4, **options)
    return df.estimate(problem, df.solve_compatible(problem), df.FormEstimator(form))


def test_each_cell_gets_its_integral():
    result = estimate(lambda problem, uh, w: w * ufl.dx)
    assert result.indicators.x.array == pytest.approx(32**-0.5)
    assert result.error == pytest.approx(1)
    assert not result.guaranteed


@pytest.mark.mpi
@pytest.mark.parametrize("ghost", ["shared_facet", "none"])
def test_inner_facets_are_all_counted_or_refused(ghost):
    def lengths(problem, uh, w):
        return ufl.avg(w) * ufl.dS

    if ghost == "none" and WORLD.size > 1:
        with pytest.raises(df.DualFemError, match="shared_facet"):
            estimate(lengths, ghost=ghost)
    else:
        assert estimate(lengths, ghost=ghost).error ** 2 == pytest.approx(6 + 4 * 2**0.5)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda problem, uh, w: uh[0] * w, "must return a UFL form"),
        (lambda problem, uh, w: uh[0] * ufl.dx, "linear in its test function"),
        (lambda problem, uh, w: -w * ufl.dx, "negative"),
        (lambda uh: uh, "FormEstimator failed: TypeError"),
        (3, "takes a function"),
    ],
)
def test_bad_forms_are_refused(form, message):
    with pytest.raises(df.DualFemError, match=message):
        estimate(form)
