import numpy as np
import pytest
import ufl
from cases import box, cantilever, make_mesh
from exact import Exact

import dualfem as df
from dualfem.backend.compat import integrate


@pytest.mark.parametrize("supports", ["prescribed", "sliding", "free"])
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_a_cubic_solution_is_reproduced(supports, options):
    exact = Exact(2, 3, supports, "two")
    solution = df.solve_compatible(exact.problem, 3, petsc_options=options)
    assert exact.distance(solution.stress) < 1e-9 * np.sqrt(exact.strain_energy)
    assert solution.strain_energy == pytest.approx(exact.strain_energy, rel=1e-9)


@pytest.mark.mpi
def test_a_free_body_does_not_drift():
    loads = [df.Traction("x1", (1, 0)), df.Traction("x0", (-1, 0))]
    problem = df.Elasticity(box(2, 4), df.Isotropic(2, 0.25), "stress", loads=loads)
    x = ufl.SpatialCoordinate(problem.domain.mesh)
    gap = df.solve_compatible(problem).displacement - ufl.as_vector([(x[0] - 0.5) / 2, -(x[1] - 0.5) / 8])
    assert integrate(ufl.inner(gap, gap) * ufl.dx) < 1e-24


def bow_tie(loads):
    """Two squares that touch at (1, 1); the lower one is clamped."""
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 1], [1, 2], [2, 2]], dtype=float)
    mesh = make_mesh(points, np.array([[0, 1, 3], [0, 3, 2], [3, 4, 6], [3, 6, 5]]))
    sides = {
        "clamp": lambda x: x[0] == 0,
        "end": lambda x: (x[0] == 1) & (x[1] <= 1),
        "near": lambda x: (x[0] == 1) & (x[1] >= 1),
        "far": lambda x: x[0] == 2,
    }
    return df.Elasticity(
        df.Domain(mesh, sides), df.Isotropic(1, 0), "stress", supports=[df.Fixed("clamp")], loads=loads
    )


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["global", "patch"])
def test_pieces_that_touch_at_a_point_must_each_be_held_or_balanced(method):
    loads = [df.Traction("end", (1, 0)), df.Traction("far", (2, 0)), df.Traction("near", (-2, 0))]
    result = df.analyse(bow_tie(loads), method=method)
    assert result.guaranteed and result.error_bound < 1e-12 and 2.5 in result.strain_energy
    with pytest.raises(df.DualFemError, match=r"the piece around \(1.5, 1.5\)"):
        df.analyse(bow_tie(loads[:2]), method=method)


def test_a_point_support_may_stop_rigid_motion_but_not_carry_force():
    corners = {"origin": lambda x: (x[0] == 0) & (x[1] == 0), "foot": lambda x: (x[0] == 1) & (x[1] == 0)}
    sides = {"top": lambda x: x[1] == 1, "ends": lambda x: (x[0] == 0) | (x[0] == 1)}
    domain = df.Domain(box(2, 4).mesh, sides, points=corners)
    pins = [df.Fixed("origin"), df.Fixed("foot", components=[1])]
    problem = df.Elasticity(domain, df.Isotropic(1, 0.3), "stress", supports=pins, loads=[df.Pressure("ends", 1)])
    result = df.analyse(problem)
    assert result.guaranteed and 0.5 in result.strain_energy and result.error_bound < 1e-12

    result = df.analyse(problem.replace(supports=[df.Fixed(["origin", "foot"])]))
    assert not result.guaranteed and "point supports" in result.caveats[0] and 0.5 in result.strain_energy

    beam = problem.replace(loads=[df.Pressure("top", 1)])
    assert df.solve_compatible(beam).strain_energy > 0
    with pytest.raises(df.DualFemError, match="A point support cannot carry force"):
        df.analyse(beam)
    with pytest.raises(df.DualFemError, match="point load has infinite energy"):
        problem.replace(loads=[df.Traction("foot", (0, 1))])


@pytest.mark.parametrize("degree", [0, 1.5, "2", True])
def test_the_degree_is_a_positive_whole_number(degree):
    with pytest.raises(df.DualFemError, match="degree must be a whole number"):
        df.solve_compatible(cantilever(2, 1), degree)
