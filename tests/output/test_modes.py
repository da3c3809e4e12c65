"""Pictures of spurious modes and side displacements."""

import io

import matplotlib.image
import numpy as np
import pytest
from general_cases import bent, quadrilaterals

import dualfem as df


def shows_inner_sides(picture):
    red, _, blue = np.moveaxis(matplotlib.image.imread(io.BytesIO(picture.png))[..., :3], 2, 0)
    assert (blue - red > 0.4).any()
    return bool((red - blue > 0.4).any())


@pytest.mark.mpi
def test_a_mode_has_inner_sides_and_a_solution_has_none(shared_path):
    picture = df.plot_sides(df.spurious_modes("quadrilateral", 1), shared_path / "mode.png")
    assert shows_inner_sides(picture) and picture.path.read_bytes() == picture.png
    assert not shows_inner_sides(df.plot_sides(df.solve_equilibrium(bent(quadrilaterals(2)), 1)))


def test_what_cannot_be_drawn_is_refused():
    modes = df.spurious_modes("triangle", 1)
    with pytest.raises(df.DualFemError, match="There is no mode 0"):
        df.plot_sides(modes)
    with pytest.raises(df.DualFemError, match="not str"):
        df.plot_sides("triangle")
