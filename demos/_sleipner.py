"""The plane model of a tricell of the Sleipner platform, from Fig. 1 of Pereira and Almeida (2003)."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

import dualfem as df

A, B, C, D = np.array([(0, 7.001), (22.68, 7.001), (106.644, -138.429), (154.275, -110.929)])
E, F, G = np.array([(40, 87.001), (40, 220.301), (0, 220.301)])

#: The force along BE that the rest of the body exerts on the leg BCDE.
SHEAR = df.SectionForce("BE", direction=E - B, normal=A - B)


def segment(start, end):
    """The locator of the points between two corners."""

    def on_it(x):
        detour = np.hypot(*(x[:2] - start[:, None])) + np.hypot(*(x[:2] - end[:, None]))
        return detour < (1 + 1e-9) * np.hypot(*(end - start))

    return on_it


def sleipner(comm=MPI.COMM_WORLD):
    """The problem on 44 triangles, as many as the paper starts with."""
    wall = [(0, E[1]), (0, (E[1] + F[1]) / 2), (E + F) / 2]
    leg = [(B + C) / 2, (2 * E + D) / 3, (E + 2 * D) / 3]
    points = np.array([A, B, C, D, E, F, G, *wall, *leg])
    cells = np.array(
        [(0, 1, 7), (1, 4, 7), (7, 4, 9), (7, 9, 8), (8, 9, 5), (8, 5, 6)]  # noqa: RUF005
        + [(1, 11, 4), (1, 10, 11), (10, 12, 11), (10, 2, 12), (2, 3, 12)]
    )
    mine = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(comm, cells[mine], element, points[mine])
    ends = {"AB": (A, B), "BC": (B, C), "CD": (C, D), "FG": (F, G), "GA": (G, A), "BE": (B, E)}
    return df.Elasticity(
        df.refine(df.Domain(mesh, {name: segment(*pair) for name, pair in ends.items()})),
        df.Isotropic(E=1, nu=0.15),
        plane="stress",
        supports=[df.Sliding(["GA", "FG", "CD"])],
        loads=[df.Pressure(["AB", "BC"], 1.0)],
    )
