"""Meshes and the two examples of Beltrán and Alarcón, for the tests of the multifield elements and plates."""

import dolfinx
import numpy as np
from cases import WORLD, make_mesh

import dualfem as df

#: With a thickness of 1, its bending stiffness D is 1.
UNIT_RIGIDITY = df.Isotropic(E=12 * (1 - 0.3**2), nu=0.3)
#: P R^2 / (16 pi D) for P = 10 and R^2 / D = 0.853, and the energy of a quarter of the disc.
DISC_DEFLECTION = 10 * 0.853 / (16 * np.pi)
DISC_ENERGY = 10 * DISC_DEFLECTION / 8


def quadrilaterals(n, seed=None, comm=WORLD, ghost="shared_facet", scale=1.0):
    """The square of side `scale` with the edges x0, x1, y0, y1 and "all". A seed distorts and turns its cells."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    first = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1)
    cells = first + np.array([0, 1, n + 1, n + 2])
    if seed is not None:
        rng = np.random.default_rng(seed)
        points += ((points > 0) & (points < 1)) * rng.uniform(-0.22, 0.22, points.shape) / n
        turns = np.array([[0, 1, 2, 3], [1, 3, 0, 2], [3, 2, 1, 0], [0, 2, 1, 3]])[rng.integers(4, size=len(cells))]
        order = rng.permutation(len(points))
        points, cells = points[order], np.argsort(order)[np.take_along_axis(cells, turns, axis=1)]
    edges = {
        f"{'xy'[axis]}{at}": lambda x, axis=axis, at=at: np.isclose(x[axis] / scale, at)
        for axis in (0, 1)
        for at in (0, 1)
    }
    return df.Domain(make_mesh(scale * points, cells, comm, ghost), {**edges, "all": list(edges)})


def quadratic_stresses(domain):
    """Example 1: the stresses y^2 and -x^2. For E = 1 and nu = 0.3 the strain energy is 7 / 30."""
    return df.Elasticity(
        domain,
        df.Isotropic(E=1, nu=0.3),
        plane="stress",
        supports=[df.Sliding(["x0", "y0"])],
        loads=[df.Traction("x1", lambda x: (x[1] ** 2, 0)), df.Traction("y1", lambda x: (0, -(x[0] ** 2)))],
    )


def quarter_disc(comm=WORLD):
    """A quarter of the unit disc in two triangles, with the true curve of its "rim", and its "axes"."""
    points = np.array([[0, 0], [1, 0], [np.sqrt(0.5)] * 2, [0, 1]])
    return df.Domain(
        make_mesh(points, np.array([[0, 1, 2], [0, 2, 3]]), comm),
        {
            "rim": lambda x: np.isclose(np.hypot(x[0], x[1]), 1),
            "x axis": lambda x: np.isclose(x[1], 0),
            "y axis": lambda x: np.isclose(x[0], 0),
            "axes": ["x axis", "y axis"],
        },
        projections={"rim": lambda x: x / np.hypot(x[0], x[1])},
    )


def clamped_disc(comm=WORLD):
    """Example 2, whose quarter carries a quarter of the force."""
    return df.KirchhoffPlate(
        quarter_disc(comm),
        df.Isotropic(E=UNIT_RIGIDITY.E / 0.853, nu=0.3),
        thickness=1,
        supports=[df.Clamped("rim"), df.Symmetric("axes")],
        loads=[df.PointLoad((0, 0), 10 / 4)],
    )


def value_at(function, point):
    """The value of a continuous Function at a point, on all ranks."""
    mesh, x = function.function_space.mesh, np.array([[*point, 0.0]])
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 2, padding=1e-10), x)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, x).array[:1]
    found = mesh.comm.allgather(np.ravel(function.eval(x, cells)) if len(cells) else None)
    return np.squeeze(next(value for value in found if value is not None))
