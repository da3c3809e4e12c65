"""Quadrilateral meshes and manufactured problems for the general route."""

import dolfinx
import numpy as np
import ufl
from cases import MPI, WORLD, make_mesh

import dualfem as df
from dualfem.backend import compat


def quadrilaterals(n, distortion=0.0, seed=0, ghost="shared_facet", scale=1.0):
    """The unit square, named as `cases.box`. Its inner vertices move by up to `distortion` of a cell, and each
    cell starts at a random vertex and runs either way round."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n, dolfinx.mesh.CellType.quadrilateral)
    points, cells, rng = mesh.geometry.x[:, :2].copy(), mesh.geometry.dofmaps[0], np.random.default_rng(seed)
    movable = ~np.isclose(points, 0) & ~np.isclose(points, 1)
    movable[:, 0] &= ~np.isclose(points[:, 0], 0.5)
    points += movable * rng.uniform(-distortion, distortion, points.shape) / n
    rings = [np.roll(ring, rng.integers(4))[:: rng.choice([-1, 1])] for ring in cells[:, [0, 1, 3, 2]]]
    mesh = make_mesh(scale * points, np.array(rings)[:, [0, 1, 3, 2]], WORLD, ghost)

    def line(axis, at):
        return lambda x: np.isclose(x[axis] / scale, at)

    sides = {f"{'xy'[axis]}{at}": line(axis, at) for axis in (0, 1) for at in (0, 1)}
    sides["all"] = list(sides)
    if n % 2:
        return df.Domain(mesh, sides)
    halves = {"left": lambda x: x[0] < scale / 2, "right": lambda x: x[0] > scale / 2}
    return df.Domain(mesh, sides | {"middle": line(0, 0.5)}, halves)


def bent(domain, material=None):
    """The square cantilever on `domain`."""
    material = material or df.Isotropic(1, 0.3)
    return df.Elasticity(domain, material, "stress", None, [df.Fixed("x0")], [df.Traction("y1", (0, -1))])


def manufactured(domain, material, displacement, strain=None, plane="strain"):
    """The problem whose solution is `displacement(x)`, which vanishes on x = 0, and its UFL stress."""
    plane, thickness = (plane, 0.5) if domain.dim == 2 else (None, None)
    loads = [] if strain is None else [df.InitialStrain(strain)]
    problem = df.Elasticity(domain, material, plane, thickness, [df.Fixed("x0")], loads)
    stress = problem.stress(ufl.as_vector(displacement(ufl.SpatialCoordinate(domain.mesh))))
    loads += [df.BodyForce(-ufl.div(stress)), df.Traction("all", stress * ufl.FacetNormal(domain.mesh))]
    return problem.replace(loads=loads), stress


def energy_norm(problem, stress, degree=24):
    density = ufl.inner(problem.elastic_strain(stress), stress)
    return np.sqrt(problem.thickness * compat.integrate(density * ufl.dx(problem.domain.mesh, degree=degree)))
