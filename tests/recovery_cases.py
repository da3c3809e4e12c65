"""The examples of Díez, Ródenas and Zienkiewicz (2007), each as a problem and its exact stress."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from cases import box_arrays, make_mesh

import dualfem as df
from dualfem.estimators.protocol import owned_values
from dualfem.mesh.curved import second_order

WORLD = MPI.COMM_WORLD
E, NU = 1000, 0.3
MATERIAL = df.Isotropic(E, NU)


def norm(function):
    """The root of the sum of squares of a DG0 Function."""
    return np.sqrt(function.function_space.mesh.comm.allreduce(np.sum(owned_values(function) ** 2)))


def traction_of(stress):
    return lambda x: stress(x) * ufl.FacetNormal(ufl.domain.extract_unique_domain(x))


def cubic_stress(p):
    x, y = p
    normal, shear = 1 + 2 * x - 2 * y + 3 * x**2 - 3 * y**2 + 2 * x * y, -x - y + x**2 / 2 - y**2 / 2 - 6 * x * y
    return E / (1 + NU) * ufl.as_matrix([[normal, shear], [shear, -normal]])


def square(n, cell="triangle", comm=WORLD):
    """Example 1."""
    mesh = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (n, n), getattr(dolfinx.mesh.CellType, cell))
    domain = df.Domain(mesh, {"all": lambda x: x[0] < 2})
    loads = [df.Traction("all", traction_of(cubic_stress)), df.BodyForce(lambda x: -ufl.div(cubic_stress(x)))]
    return df.Elasticity(domain, MATERIAL, plane="strain", loads=loads)


def notch_stress(x):
    power, q = 0.544483736782464, 0.543075578836737
    phi, size = ufl.atan2(x[1], x[0]), power * ufl.dot(x, x) ** ((power - 1) / 2)
    first, second = (power - 1) * phi, (power - 3) * phi
    xx = (2 - q * (power + 1)) * ufl.cos(first) - (power - 1) * ufl.cos(second)
    yy = (2 + q * (power + 1)) * ufl.cos(first) + (power - 1) * ufl.cos(second)
    xy = q * (power + 1) * ufl.sin(first) + (power - 1) * ufl.sin(second)
    return size * ufl.as_matrix([[xx, xy], [xy, yy]])


def notch(n):
    """Example 2, from 2n x 2n squares less a quarter."""
    points, cells = box_arrays(2, 2 * n)
    points = (2 * points - 1) @ np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    x, y = points[cells].mean(axis=1).T
    used, cells = np.unique(cells[x > -np.abs(y)], return_inverse=True)
    mesh = make_mesh(points[used], cells.reshape(-1, 3))
    domain = df.Domain(mesh, {"outer": lambda x: np.isclose(np.abs(x[0]) + np.abs(x[1]), np.sqrt(2))})
    return df.Elasticity(domain, MATERIAL, plane="strain", loads=[df.Traction("outer", traction_of(notch_stress))])


def ring_stress(x):
    square = ufl.dot(x, x)
    return 1000 / 15 * ((1 + 400 / square) * ufl.Identity(2) - 800 * ufl.outer(x, x) / square**2)


def between_ellipses(counts, inner, outer, cell="triangle", curved=True):
    """A quarter of the ring between two ellipses, given by their half axes."""
    grid = dolfinx.mesh.create_unit_square(WORLD, *counts, getattr(dolfinx.mesh.CellType, cell))
    s, t = grid.geometry.x[:, :2].T.copy()
    axes = np.outer(1 - s, inner) + np.outer(s, outer)
    grid.geometry.x[:, :2] = axes * np.stack([np.sin(np.pi / 2 * (1 - t)), np.sin(np.pi / 2 * t)], axis=1)
    radii = {"inner": inner, "outer": outer}
    names = {name: lambda x, a=a: np.isclose(np.hypot(x[0] / a[0], x[1] / a[1]), 1) for name, a in radii.items()}
    onto = {name: lambda x, a=a: x / np.hypot(x[0] / a[0], x[1] / a[1]) for name, a in radii.items()}
    names |= {"x0": lambda x: np.isclose(x[0], 0), "y0": lambda x: np.isclose(x[1], 0)}
    return second_order(df.Domain(grid, names, projections=onto)) if curved else df.Domain(grid, names)


def ring(n, cell="triangle"):
    """Example 3, on a second-order mesh."""
    domain = between_ellipses((n, n), (5, 5), (20, 20), cell)
    supports, loads = [df.Sliding(["x0", "y0"])], [df.Pressure("inner", 1000)]
    return df.Elasticity(domain, MATERIAL, plane="strain", supports=supports, loads=loads)


def elliptic_membrane():
    """NAFEMS LE1, in metres and MPa."""
    domain = between_ellipses((2, 4), (2, 1), (3.25, 2.75))
    supports, loads = [df.Sliding(["x0", "y0"])], [df.Pressure("outer", -10)]
    return df.Elasticity(domain, df.Isotropic(210e3, 0.3), "stress", 0.1, supports, loads)
