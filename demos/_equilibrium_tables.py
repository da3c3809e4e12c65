"""The problems and printed tables of two papers on equilibrium elements, for equilibrium_tables.py and the tests.

E. A. W. Maunder, J. P. Moitinho de Almeida and A. C. A. Ramsay (1996), A general formulation of equilibrium
macro-elements with control of spurious kinematic modes: Tables I to V.
O. J. B. Almeida Pereira and J. P. Moitinho de Almeida (2001), A posteriori error estimation for equilibrium finite
elements in elastostatic problems: Table 1.

Each table is a generator of entries (name, computed value, printed text), up to a highest degree and mesh.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dualfem as df

# A row for each mesh.
TABLE_II = """
72 168 360 192
240 624 1392 768
864 2400 5472 3072
3264 9408 21696 12288"""
TABLE_III = """
1702.598 18 2036.765 42 2050.422 48 2041.809 72
1953.359 50 2041.174 130 2042.310 160 2041.615 240
2019.156 162 2041.570 450 2041.655 576 2041.602 864
2035.951 578 2041.600 1666 2041.604 2176 2041.602 3264"""
# A row for each degree, with the energy and the unknowns on each mesh.
TABLE_IV = """
0.5477909 28 0.5467302 88 0.5462864 304
0.5464224 42 0.5462343 132 0.5461185 456
0.5463319 56 0.5461381 176 0.5460849 608
0.5461697 70 0.5461002 220 0.5460724 760
0.5461382 84 0.5460829 264 0.5460669 912"""
TABLE_V = """
73.313361 28 67.107610 88 64.577097 304 63.470253 1120
66.731729 42 64.333771 132 63.356702 456 62.892746 1680
64.713918 56 63.525367 176 62.974219 608 62.706200 2240
63.909238 70 63.153881 220 62.794140 760 62.617507 2800
63.471788 84 62.946635 264 62.692650 912 62.567278 3360
63.207607 98 62.819312 308 62.629937 1064 62.536154 3920
63.034270 112 62.735024 352 62.588271 1216 62.515438 4480
62.914096 126 62.676244 396 62.559142 1368 62.500936 5040
62.827305 140 62.633612 440 62.537979 1520 62.490399 5600
62.762547 154 62.601702 484 62.522117 1672 62.482472 6160"""


def rectangle(low, high, counts, regions=None, **more):
    """Rectangular cells, with the boundaries left, right, bottom, top and `more`."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [low, high], counts, dolfinx.mesh.CellType.quadrilateral)
    lines = {"left": (0, low[0]), "right": (0, high[0]), "bottom": (1, low[1]), "top": (1, high[1])}
    sides = {name: lambda x, axis=axis, at=at: np.isclose(x[axis], at) for name, (axis, at) in lines.items()}
    return df.Domain(mesh, sides | more, regions)


def tractions_of(stress, sides):
    normals = {"left": (-1, 0), "right": (1, 0), "bottom": (0, -1), "top": (0, 1)}
    return [df.Traction(side, lambda x, n=normals[side]: stress(x) * ufl.as_vector(n)) for side in sides]


def problem_1(mesh):
    """A free rectangle under the tractions of Eq. 23."""

    def stress(x):
        return ufl.as_matrix([[x[0] ** 2, -2 * x[0] * x[1]], [-2 * x[0] * x[1], x[1] ** 2]])

    domain = rectangle((0, -5), (20, 5), (2**mesh, 2**mesh))
    loads = tractions_of(stress, ["left", "right", "bottom", "top"])
    return df.Elasticity(domain, df.Isotropic(210, 0.3), "stress", 0.1, loads=loads)


def problem_2(mesh):
    """Two squares of different materials in tension."""
    regions = {"stiff": lambda x: x[0] < 10, "soft": lambda x: x[0] > 10}
    domain = rectangle((0, 0), (20, 10), (2**mesh, 2 ** (mesh - 1)), regions)
    materials = {"stiff": df.Isotropic(100, 0.3), "soft": df.Isotropic(10, 0.3)}
    return df.Elasticity(domain, materials, "stress", 0.1, loads=[df.Pressure(["left", "right"], -1)])


def problem_3(mesh):
    """Half a cracked square under the tractions of the crack tip's field, Eq. 24."""

    def stress(x):
        half = ufl.atan2(x[1], x[0]) / 2
        normal, shear = ufl.sin(half) * ufl.sin(3 * half), ufl.sin(half) * ufl.cos(3 * half)
        return (
            100 * ufl.dot(x, x) ** -0.25 * ufl.cos(half) * ufl.as_matrix([[1 - normal, shear], [shear, 1 + normal]])
        )

    counts = (2**mesh, 2 ** (mesh - 1))
    domain = rectangle((-5, 0), (5, 10), counts, ligament=lambda x: np.isclose(x[1], 0) & (x[0] > -1e-9))
    loads = tractions_of(stress, ["left", "right", "top"])
    return df.Elasticity(domain, df.Isotropic(210, 0.3), "stress", 0.1, [df.Sliding("ligament")], loads)


def table_i(degrees, meshes):
    for p in range(1, degrees + 1):
        printed = {None: "1 benign", (0.4, 0.55): "1 malignant" if p == 1 else "0"}
        for point, text in printed.items():
            modes = df.spurious_modes("quadrilateral", p, inner_point=point)
            found = [f"{getattr(modes, kind)} {kind}" for kind in ("benign", "malignant") if getattr(modes, kind)]
            yield f"p = {p}, P {'arbitrary' if point else 'at the crossing'}", ", ".join(found) or "0", text


def table_ii(degrees, meshes):
    for mesh, row in _rows(TABLE_II, meshes):
        n = df.count_unknowns(problem_1(mesh).domain, 2)
        counts = {"dof": n.facets, "dof_d": n.sides, "dof_t": n.sides + n.stresses, "dof_sigma": n.stresses}
        for (name, count), text in zip(counts.items(), row, strict=True):
            yield f"mesh {mesh}, {name}", count, text


def table_iii(degrees, meshes):
    for mesh, row in _rows(TABLE_III, meshes):
        problem = problem_1(mesh)
        yield from _entries(f"mesh {mesh}, 4 nodes", df.solve_compatible(problem, 1), row[:2])
        yield from _entries(
            f"mesh {mesh}, 8 nodes", df.solve_compatible(problem, 2, family="serendipity"), row[2:4]
        )
        for p in range(1, min(degrees, 2) + 1):
            yield from _entries(f"mesh {mesh}, p = {p}", df.solve_equilibrium(problem, p), row[2 * p + 2 :])


def table_iv(degrees, meshes):
    return _by_degree(TABLE_IV, [problem_2(mesh) for mesh in range(1, min(meshes, 3) + 1)], degrees)


def table_v(degrees, meshes):
    yield from _by_degree(TABLE_V, [problem_3(mesh) for mesh in range(1, min(meshes, 4) + 1)], degrees)
    if meshes >= 4:  # from the text beside the table
        eight_nodes = df.solve_compatible(problem_3(4), 2, family="serendipity")
        yield from _entries("mesh 4, 8 nodes", eight_nodes, ["61.056022", "866"])


def table_1(degrees, meshes):
    for p in range(min(degrees, 4) + 1):
        printed = {"triangle": [0, 2, 3][min(p, 2)], "tetrahedron": [0, 9, 6 * (p + 1)][min(p, 2)]}
        for cell, count in printed.items():
            yield f"p = {p}, {cell}", df.spurious_modes(cell, p, element="primitive").count, str(count)


TABLES = {"I": table_i, "II": table_ii, "III": table_iii, "IV": table_iv, "V": table_v, "1": table_1}


def agrees(computed, printed):
    """Whether an entry matches. The papers often truncate, so an energy may be off by a unit in its last digit,
    or by 1e-7 of itself where that is more."""
    if not isinstance(computed, float):
        return str(computed) == printed
    return abs(computed - float(printed)) <= max(10.0 ** -len(printed.partition(".")[2]), 1e-7 * computed)


def _rows(table, count):
    return enumerate([line.split() for line in table.strip().splitlines()[:count]], start=1)


def _entries(name, solution, printed):
    yield f"{name}, U", float(solution.strain_energy), printed[0]
    yield f"{name}, dof", solution.num_dofs, printed[1]


def _by_degree(table, problems, degrees):
    for p, row in _rows(table, degrees):
        for k, problem in enumerate(problems):
            yield from _entries(f"mesh {k + 1}, p = {p}", df.solve_equilibrium(problem, p), row[2 * k :])
