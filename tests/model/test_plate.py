"""The checks of a plate's description."""

import numpy as np
import pytest
from cases import box

import dualfem as df

STEEL = df.Isotropic(E=210e3, nu=0.3)


@pytest.fixture(scope="module")
def plate():
    places = {"edge": lambda x: np.isclose(x[0], 0), "middle": lambda x: np.isclose(x[0], 0.5)}
    domain = df.Domain(box(2, 2).mesh, places, points={"leg": lambda x: np.isclose(x[0] + x[1], 2)})
    return df.KirchhoffPlate(domain, material=STEEL, thickness=0.01, supports=[df.Clamped("edge")])


def test_replace_changes_only_what_it_is_given(plate):
    other = plate.replace(domain=df.refine(plate.domain), loads=df.PointLoad((0, 0), 10))
    assert (other.supports, other.material, other.thickness) == (plate.supports, STEEL, 0.01)
    assert repr(other) == "KirchhoffPlate(thickness 0.01, 32 cells, 1 supports, 1 loads)"
    assert plate.loads == ()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"domain": None}, "takes a Domain"),
        ({"thickness": None}, "thickness of a plate"),
        ({"thickness": 0}, "must be positive"),
        ({"material": 210e3}, "material must be"),
        ({"material": df.Isotropic(E=lambda x: 1 + x[0], nu=0.3)}, "varies with x"),
        ({"supports": [df.Fixed("edge")]}, "Clamped, SimplySupported, Symmetric"),
        ({"supports": [df.Clamped("rim")]}, "no boundary 'rim'.*'edge'"),
        ({"supports": [df.Clamped("leg")]}, "slope at a point"),
        ({"loads": [df.Pressure("edge", 1)]}, "DistributedLoad, EdgeLoad, PointLoad"),
        ({"loads": [df.DistributedLoad((0, 1))]}, "a single number"),
        ({"loads": [df.DistributedLoad(np.nan)]}, "not finite"),
        ({"loads": [df.EdgeLoad("middle", moment=1)]}, "no outward normal"),
        ({"loads": [df.PointLoad((0, 0, 0), 1)]}, "two coordinates"),
        ({"loads": [df.PointLoad((0, np.inf), 1)]}, "finite number"),
        ({"loads": [df.PointLoad("edge", 1)]}, "it is a boundary"),
    ],
)
def test_a_bad_description_is_refused(plate, changes, message):
    with pytest.raises(df.DualFemError, match=message):
        plate.replace(**changes)


def test_a_solid_mesh_is_refused():
    with pytest.raises(df.DualFemError, match="use Elasticity"):
        df.KirchhoffPlate(box(3, 1), STEEL, 0.01)
