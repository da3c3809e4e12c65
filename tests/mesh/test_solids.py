"""Hexahedra, prisms and pyramids become conforming tetrahedra."""

import numpy as np
import pytest
from mesh_cases import area, gmsh_session, msh_text, saved, sides_of, volume, warns, written

import dualfem as df
from dualfem.mesh.curved import is_curved

CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


@pytest.mark.parametrize("seed", range(4))
def test_a_distorted_mixture_fills_the_cube(seed, shared_path):
    rng, n = np.random.default_rng(seed), 4
    grid = np.indices((n + 1,) * 3).reshape(3, -1).T
    points = list((grid + (grid % n > 0) * rng.uniform(-0.3, 0.3, grid.shape)) / n)
    elements, in_prisms = [], rng.random((n, n)) < 0.3
    for i, j, k in np.ndindex(n, n, n):
        nodes = np.ravel_multi_index(tuple((CORNERS + np.array([i, j, k])).T), (n + 1,) * 3)
        group = 1 + (i >= n // 2)
        if in_prisms[i, j]:
            # The second prism is written as a collapsed hexahedron.
            elements += [(6, group, nodes[[0, 1, 2, 4, 5, 6]]), (5, group, nodes[[0, 2, 3, 3, 4, 6, 7, 7]])]
        elif rng.random() < 0.3:
            points.append(np.mean([points[node] for node in nodes], axis=0))
            faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
            elements += [(7, group, [*nodes[face], len(points) - 1]) for face in faces]
        else:
            elements.append((5, group, np.roll(nodes, 4 * rng.integers(2))))
        elements += [(3, 7, nodes[[0, 3, 7, 4]])] * (i == 0)
    with warns(r"\d+ hexahedra.* are split into \d+ tetrahedra"):
        domain = df.read_mesh(written(shared_path / "a.msh", msh_text(points, elements)))
    assert [volume(domain), volume(domain, 1) + volume(domain, 2)] == pytest.approx([1, 1])
    assert [area(domain), area(domain, 7)] == pytest.approx([6, 1])
    assert np.all(sides_of(domain, 7)[..., 0] == 0)


def test_a_hexahedron_with_two_faces_nearly_in_one_plane_is_cut_from_its_centre(shared_path):
    points = CORNERS.astype(float)
    points[[0, 4], :2] = 0.495
    points = points @ np.array([[1, -1, 0], [1, 1, 0], [0, 0, 1]])
    with warns("1 hexahedra are split into 12"):
        domain = df.read_mesh(written(shared_path / "a.msh", msh_text(points, [(5, 1, range(8))])))
    assert volume(domain) == pytest.approx(1.01)


@pytest.mark.parametrize(
    ("shape", "incomplete", "name"),
    [
        *((shape, 1, name) for shape in ("hexahedra", "prisms") for name in ("a.msh", "a.med", "a.inp")),
        ("hexahedra", 0, "a.msh"),
        ("hexahedra", 0, "a.med"),
        ("hexahedra", 0, "a.vtk"),
        ("prisms", 0, "a.msh"),
    ],
)
def test_second_order_solids_stay_curved(shape, incomplete, name, shared_path):
    with gmsh_session() as gmsh:
        gmsh.model.occ.addRectangle(1, 0, 0, 1, 1)
        gmsh.model.occ.revolve([(2, 1)], 0, 0, 0, 0, 1, 0, np.pi / 2, [4], recombine=True)
        gmsh.model.occ.synchronize()
        options = {"MeshSizeMin": 0.5, "ElementOrder": 2, "SecondOrderIncomplete": incomplete}
        for option, value in {**options, "RecombineAll": shape == "hexahedra"}.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        path = saved(gmsh, shared_path / name)
    with warns(f"{shape} are split"):
        domain = df.read_mesh(path)
    assert is_curved(domain)
    assert volume(domain) == pytest.approx(0.75 * np.pi, rel=1e-4)
