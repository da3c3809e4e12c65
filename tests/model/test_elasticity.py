import dolfinx
import numpy as np
import pytest
import ufl
from cases import box, cantilever

import dualfem as df

STEEL = df.Isotropic(210e3, 0.3)

REFUSED = [
    ({"plane": None}, "In 2D, plane must be one of 'stress', 'strain'"),
    ({"thickness": 0}, "thickness must be positive"),
    ({"material": {"left": STEEL}}, r"The cell at .* has no material"),
    ({"material": {("left", "right"): STEEL, "left": df.Isotropic(1, 0.3)}}, "overlap"),
    ({"material": 210e3}, "material must be Isotropic"),
    ({"material": df.Isotropic(1, 0.5), "plane": "strain"}, "not positive definite"),
    ({"material": df.Orthotropic(1, 1, 1.2, 1)}, "not positive definite"),
    ({"material": df.Orthotropic(1, 1, 0.2, 1), "plane": "strain"}, "needs E3, nu13, nu23"),
    ({"supports": [df.Fixed("lft")]}, r"no boundary 'lft'.*'x0', 'x1'"),
    ({"supports": [df.Fixed("x0", components=[2])]}, "different axes from 0 to 1"),
    ({"supports": [df.Traction("x0", (0, 1))]}, "supports of Elasticity are Fixed, Sliding"),
    ({"supports": [df.Fixed("x0"), df.Fixed("y0", (0, 1))]}, r"Fixed\('x0'\) and Fixed\('y0'\) contradict"),
    ({"supports": [df.Sliding("x0"), df.Fixed("x0", 1, components=[0])]}, "contradict"),
    ({"supports": []}, r"loads do not balance.*force \(0, -1\)"),
    ({"supports": [df.Sliding("x0")]}, "loads do not balance"),
    ({"loads": [df.Traction("y1", (0, 0, 1))]}, r"shape \(3,\), but needs the shape \(2,\)"),
    ({"loads": [df.Traction("y1", 1.0)]}, r"shape \(\), but needs"),
    ({"loads": [df.Pressure("y1", (0, 1))]}, "needs a single number"),
    ({"loads": [df.Pressure("middle", 1)]}, "no outward normal"),
    ({"loads": [df.BodyForce((0, np.nan))]}, "not finite"),
    ({"loads": [df.BodyForce("down")]}, "must be a number"),
    ({"loads": [df.BodyForce(lambda x: (0, np.sin(x[0])))]}, "use ufl.sin"),
    ({"loads": [df.BodyForce(lambda x: (0, ufl.sqrt(x[0] - 0.5)))]}, "not finite"),
    ({"loads": [df.InitialStrain((1, 2, 3))]}, r"the shape \(2, 2\)"),
]


@pytest.mark.mpi
@pytest.mark.parametrize(("changes", "message"), REFUSED)
def test_bad_input_names_its_cause(changes, message):
    for solve in (df.solve_compatible, df.solve_equilibrium):
        with pytest.raises(df.DualFemError, match=message):
            solve(cantilever(2, 2).replace(**changes))


@pytest.mark.parametrize(
    "make",
    [
        lambda: df.Isotropic(-1, 0.3),
        lambda: df.Isotropic(1, 0.6),
        lambda: df.Orthotropic(1, -1, 0.3, 1),
        lambda: df.Anisotropic([[1, 2, 0], [2, 1, 0], [0, 0, 1]]),
    ],
)
def test_materials_must_be_positive_definite(make):
    with pytest.raises(df.DualFemError, match="not positive definite"):
        make()


def test_plane_and_thickness_are_refused_in_3d():
    with pytest.raises(df.DualFemError, match="belong to 2D"):
        df.Elasticity(box(3, 1), STEEL, plane="stress")


@pytest.mark.parametrize(
    ("plane", "factor"), [("stress", 1 / (1 - 0.3)), ("strain", 1 / (1 - 0.6)), (None, 1 / (1 - 0.6))]
)
def test_a_heated_body_that_is_held_all_round_has_the_textbook_stress(plane, factor):
    dim = 2 if plane else 3
    problem = df.Elasticity(box(dim, 1), STEEL, plane, supports=[df.Sliding("all")], loads=[df.InitialStrain(1e-3)])
    stress = df.solve_equilibrium(problem).stress_at([0.3] * dim)
    assert stress == pytest.approx(-210 * factor * np.eye(dim), abs=1e-9)


def test_pressure_pushes():
    problem = df.Elasticity(box(2, 2), STEEL, "stress", loads=[df.Pressure("all", 2.0)])
    assert df.solve_equilibrium(problem).stress_at([0.3, 0.4]) == pytest.approx(-2 * np.eye(2), abs=1e-12)


def test_a_ufl_value_moves_to_a_refined_mesh_and_a_constant_stays_live():
    problem = cantilever(2, 2)
    size = dolfinx.fem.Constant(problem.domain.mesh, 1.0)
    x = ufl.SpatialCoordinate(problem.domain.mesh)
    given = problem.replace(loads=[df.Traction("y1", ufl.as_vector([0, size * x[0]]))])
    before = df.solve_equilibrium(given).strain_energy
    size.value = 2.0
    assert df.solve_equilibrium(given).strain_energy == pytest.approx(4 * before, rel=1e-12)
    finer = df.refine(problem.domain)
    wanted = problem.replace(domain=finer, loads=[df.Traction("y1", lambda x: (0, 2 * x[0]))])
    moved = df.solve_equilibrium(given.replace(domain=finer))
    assert moved.strain_energy == pytest.approx(df.solve_equilibrium(wanted).strain_energy, rel=1e-12)
