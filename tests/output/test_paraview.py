"""Result files, read back with VTK and held against exact solutions."""

import numpy as np
import pytest
import pyvista
import ufl
from cases import WORLD, box, make_mesh

import dualfem as df

E, NU = 200.0, 0.25


def bending(domain, plane="stress"):
    """Pure bending, with the stress s_xx = y and a quadratic displacement."""
    dim = domain.dim
    loads = [
        df.Traction(side, lambda x, sign=sign: [sign * x[1]] + [0] * (dim - 1))
        for side, sign in (("x0", -1), ("x1", 1))
    ]
    return df.Elasticity(domain, df.Isotropic(E=E, nu=NU), plane=plane if dim == 2 else None, loads=loads)


def read(path):
    data = pyvista.read(path)
    return data[0] if isinstance(data, pyvista.MultiBlock) else data


def probed(grid, dim):
    """The fields at random points, as VTK interpolates them."""
    points = np.zeros((20, 3))
    points[:, :dim] = np.random.default_rng(0).uniform(0.05, 0.95, (20, dim))
    values = pyvista.PolyData(points).sample(grid)
    assert values["vtkValidPointMask"].all()
    return points, values


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "n"), [(2, 1), (2, 4), (3, 2)])
def test_an_analysis_reads_back_exactly(dim, n, shared_path):
    result = df.analyse(bending(box(dim, n, seed=1)), method="global")
    files = df.write_results(result, shared_path / "new" / "beam")
    assert [file.name for file in files] == ["beam.vtu", "beam_equilibrium.vtu"]
    own, parts = map(read, files)
    assert (own.n_cells, parts.n_cells) == (result.problem.domain.num_cells, (dim + 1) * own.n_cells)
    for grid, prefix in ((own, ""), (parts, "equilibrium_")):
        points, values = probed(grid, dim)
        assert values[f"{prefix}stress"] == pytest.approx(points[:, 1:2] * np.eye(6)[0], abs=1e-6)
        assert values[f"{prefix}von_mises"] == pytest.approx(points[:, 1], abs=1e-6)
    x, y, z = own.points.T
    exact = np.stack([x * y, -(x**2 + NU * (y**2 - z**2)) / 2, -NU * y * z], axis=1) / E
    # The body is free, so the two differ by a rigid motion, which is affine.
    affine = np.column_stack([own.points, np.ones(own.n_points)])
    difference = own["displacement"] - exact
    assert affine @ np.linalg.lstsq(affine, difference)[0] == pytest.approx(difference, abs=1e-12)


@pytest.mark.parametrize(("cells", "degree"), [("triangles", 4), ("quadrilaterals", 3), ("tetrahedra", 3)])
def test_vtk_finds_the_nodes_of_high_degree_cells(cells, degree, shared_path):
    dim = 3 if cells == "tetrahedra" else 2
    domain = box(dim, 1, seed=2)
    if cells == "quadrilaterals":
        mesh = make_mesh(np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]]), np.array([[0, 1, 2, 3]]))
        domain = df.Domain(mesh, {"x0": lambda x: x[0] == 0, "x1": lambda x: x[0] == 1})
    [file] = df.write_results(df.solve_compatible(bending(domain), degree), shared_path / "beam.vtu")
    points, values = probed(read(file), dim)
    assert values["stress"][:, 0] == pytest.approx(points[:, 1], abs=1e-6)
    sizes = read(file).compute_cell_sizes()
    assert np.abs(sizes["Volume" if dim == 3 else "Area"]).sum() == pytest.approx(1)


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [".vtu", ".pvd"])
def test_each_format_holds_the_indicators_and_the_displacement(run, suffix, shared_path):
    files = df.write_results(run, shared_path / f"R&D été{suffix}")
    assert sorted(shared_path.iterdir()) == sorted(files)
    grid = read(files[0])
    assert np.linalg.norm(grid["indicators"]) == pytest.approx(run.final.error, rel=1e-12)
    lowest = min(WORLD.allgather(run.final.solution.displacement.x.array.min(initial=0)))
    assert grid["displacement"].min() == pytest.approx(lowest)


@pytest.mark.parametrize("solve", ["solve_compatible", "solve_equilibrium"])
def test_plane_strain_has_its_stress_across_the_plane(solve, shared_path):
    """A heated body that is held all round is under the pressure E heat / (1 - 2 nu), in each material."""
    materials = {"left": df.Isotropic(E=1, nu=0.25), "right": df.Isotropic(E=2, nu=0.3)}
    loads = [df.InitialStrain(0.5, "left"), df.InitialStrain(0.2, "right")]
    problem = df.Elasticity(box(2, 2), materials, plane="strain", supports=[df.Fixed("all")], loads=loads)
    [file] = df.write_results(getattr(df, solve)(problem), shared_path / "hot.vtu")
    grid = read(file)
    assert np.abs(grid["stress"] - [-1, -1, -1, 0, 0, 0]).max() < 1e-9
    assert grid["von_mises"].max() < 1e-9
    assert np.array_equal(grid["material"], grid.cell_centers().points[:, 0] > 0.5)


def test_plane_strain_with_a_varying_or_a_plane_material(shared_path):
    problem = bending(box(2, 2), "strain").replace(material=df.Isotropic(E=E, nu=lambda x: 0.1 + ufl.sin(x[0]) / 9))
    grid = read(df.write_results(df.solve_compatible(problem), shared_path / "graded.vtu")[0])
    xx, yy, zz = grid["stress"].T[:3]
    assert zz == pytest.approx((0.1 + np.sin(grid.points[:, 0]) / 9) * (xx + yy), abs=1e-6)

    solution = df.solve_compatible(problem.replace(material=df.Anisotropic(np.eye(3))))
    assert "in_plane_von_mises" in read(df.write_results(solution, shared_path / "plane.vtu")[0]).point_data


def test_recovered_and_plate_fields(run, plate_solution, shared_path):
    recovered = df.estimate(run.final.problem, run.final.solution, estimator=df.PatchRecovery())
    grid = read(df.write_results(recovered, shared_path / "recovered.vtu")[0])
    assert 0 < np.median(np.abs(grid["recovered_stress"] - grid["stress"])[:, 0]) < 0.2
    plate = read(df.write_results(plate_solution, shared_path / "plate.vtu")[0])
    assert plate["deflection"].max() > 0 > plate["moments"][plate.points[:, 0] == 0, 0].mean()


@pytest.mark.mpi
def test_bad_paths_are_refused_on_all_ranks(run, shared_path):
    [file] = df.write_results(run.final.problem.domain, shared_path / "mesh")
    for path, message in [
        (shared_path / "a.bp", r"must end in \.vtu or"),
        (shared_path, "is a folder"),
        (file / "inside.vtu", "Cannot write"),
        (shared_path / ("long" * 80 + ".vtu"), "Cannot write"),
        (3, "must be a str or a Path"),
    ]:
        with pytest.raises(df.DualFemError, match=message):
            df.write_results(run, path)
    assert list(shared_path.iterdir()) == [file]
