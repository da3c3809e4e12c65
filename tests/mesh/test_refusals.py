"""A mesh file is only data, and a bad one is refused on all ranks with its cause."""

import shutil

import h5py
import numpy as np
import pytest
from cases import WORLD
from mesh_cases import gmsh_session, msh_text, saved, warns, written

import dualfem as df
from dualfem.backend.mpi import collective

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
TRIANGLES = [(2, 1, [0, 1, 2]), (2, 1, [0, 2, 3])]
MSH = msh_text(SQUARE, TRIANGLES)
MSH4 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 3\n2 1 0 3\n1 2 3\n0 0 0 1 0 0 0 1 0\n$EndNodes
$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements\n"""
INP = "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n"
XDMF = """<Xdmf><Domain><Grid>
<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry>
<Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology></Grid></Domain></Xdmf>"""
VTK = """# vtk DataFile Version 2.0\nx\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 double\n0 0 0 1 0 0 0 1 0
CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\n"""
VTU = """<VTKFile type="UnstructuredGrid" version="2.2"><UnstructuredGrid>
<Piece NumberOfPoints="3" NumberOfCells="1">
<Points><DataArray type="Float64" NumberOfComponents="3" format="ascii">0 0 0 1 0 0 0 1 0</DataArray></Points>
<Cells><DataArray type="Int32" Name="connectivity" format="ascii">0 1 2</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">3</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">69</DataArray></Cells></Piece></UnstructuredGrid></VTKFile>"""
HUGE = "4000000000000"


def from_hdf(name):
    return XDMF.replace('"3 2">0 0 1 0 0 1', f'"3 2" Format="HDF">{name}')


BAD = {
    "empty": ("", "It is empty"),
    "noise": (np.random.default_rng(0).bytes(5000), "none of the formats"),
    "geometry": ("ISO-10303-21;", "Mesh it first"),
    "script": ("// a plate\nPoint(1) = {0, 0, 0};", "scripts are never run"),
    "old version": (MSH.replace("2.2", "4"), "version 4.1 or 2.2"),
    "msh nodes": (MSH.replace("$Nodes\n4", f"$Nodes\n{HUGE}"), "claims more than it holds"),
    "msh elements": (MSH.replace("$Elements\n2", f"$Elements\n{HUGE}"), "claims more than it holds"),
    "msh too few": (MSH.replace("$Elements\n2", "$Elements\n1"), "claims less than it holds"),
    "msh4 blocks": (MSH4.replace("1 3 1 3", f"{HUGE} 3 1 3"), "claims more than it holds"),
    "msh4 total": (MSH4.replace("1 3 1 3", f"1 {HUGE} 1 3"), "another number of nodes"),
    "xdmf size": (XDMF.replace("3 2", f"{HUGE} 2"), "claims 8000000000000 numbers"),
    "vtk size": (VTK.replace("POINTS 3", f"POINTS {HUGE}"), "claims more than the file can hold"),
    "vtu size": (VTU.replace('Points="3"', f'Points="{HUGE}"'), "truncated or damaged"),
    "decimal comma": (MSH.replace("3 1 1 0", "3 1,0 1 0"), "'1,0' where a number belongs"),
    "not finite": (MSH.replace("3 1 1 0", "3 nan 1 0"), "not finite"),
    "missing node": (MSH.replace("1 3 4\n", "1 3 0\n"), "refers to node 0"),
    "node twice": (MSH.replace("4 0 1 0", "3 0 1 0"), "defines node 3 twice"),
    "only lines": (msh_text(SQUARE, [(1, 1, [0, 1])]), "put the body in one too"),
    "shell": (msh_text([*SQUARE[:3], (0, 1, 1)], TRIANGLES), "only a surface in space"),
    "tilted": (msh_text([(x, y, x) for x, y in SQUARE], TRIANGLES), "tilted plane"),
    "third order": (msh_text(SQUARE, [(21, 1, [0] * 10)]), "third or higher order"),
    "flat cell": (msh_text([*SQUARE[:3], (2, 2)], TRIANGLES), r"\(2, 2\).* is degenerate"),
    "repeated node": (msh_text(SQUARE, [(2, 1, [0, 1, 1])]), "same node twice"),
    "three on a side": (msh_text([*SQUARE, (3, 0)], [*TRIANGLES, (2, 1, [0, 2, 4])]), "three or more cells"),
    "inp short element": (INP[:-4], "does not have 3 nodes"),
    "inp open part": ("*PART, NAME=A\n" + INP, "lacks an .END PART"),
    "inp generated": (INP + "*NGEN\n1, 3\n", "all nodes written out"),
    "inp expression": ("*PARAMETER\nw = 2\n" + INP.replace("2, 1, 0", "2, <w>, 0"), "'<w>' where a number"),
    "inp loop": (INP + "*INCLUDE, INPUT=bad\n", "includes bad more than once"),
    "inp outside": (INP + "*INCLUDE, INPUT=../other.inp\n", "outside its own folder"),
    "xdmf outside": (from_hdf("../other.h5:/x"), "outside its own folder"),
    "xdmf alone": (from_hdf("other.h5:/x"), "'other.h5', which is missing"),
    "xdmf include": (XDMF.replace("<Grid>", '<xi:include href="other.xml"/><Grid>'), "Includes are not followed"),
    "xdmf entity": ('<!DOCTYPE Xdmf [<!ENTITY x SYSTEM "other.txt">]>' + XDMF, "Entities are not expanded"),
    "vtu entity": ('<!DOCTYPE VTKFile [<!ENTITY x "0">]>' + VTU, "Entities are not expanded"),
}


@pytest.mark.parametrize("text", [MSH4, INP, XDMF, VTK, VTU], ids=["msh", "inp", "xdmf", "vtk", "vtu"])
def test_the_samples_are_sound_under_any_name(text, shared_path):
    assert df.read_mesh(written(shared_path / "sample.txt", text)).num_cells == 1


@pytest.mark.mpi
@pytest.mark.parametrize("fault", BAD)
def test_a_bad_file_is_refused_with_its_cause(fault, shared_path):
    data, message = BAD[fault]
    with pytest.raises(df.DualFemError, match=f"bad.*{message}"):
        df.read_mesh(written(shared_path / "bad", data))


@pytest.mark.mpi
def test_what_is_no_file_is_refused(shared_path):
    for source, message in [
        (shared_path / "a.msh", "no such file"),
        (shared_path, "no regular"),
        (3, "takes a path"),
    ]:
        with pytest.raises(df.DualFemError, match=message):
            df.read_mesh(source)


@pytest.mark.parametrize("name", ["a.msh", "a.med", "a.vtk"])
@pytest.mark.parametrize(("binary", "version"), [(0, 2.2), (1, 2.2), (0, 4.1), (1, 4.1)])
def test_a_truncated_file_is_refused(name, binary, version, shared_path):
    with gmsh_session() as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        path = saved(gmsh, shared_path / name, Binary=binary, MshFileVersion=version)
    data = path.read_bytes()
    WORLD.barrier()
    for size in np.linspace(5, len(data) - 8, 15).astype(int):
        with pytest.raises(df.DualFemError, match="Cannot read"):
            df.read_mesh(written(path, data[:size]))


def test_nothing_in_a_file_or_beside_it_is_run(shared_path):
    script = f'Printf("ran") > "{shared_path / "ran.txt"}";\n'
    for name in ("a.msh.opt", "a.geo", "script.msh"):
        written(shared_path / name, script)
    assert df.read_mesh(written(shared_path / "a.msh", MSH + script)).num_cells == 2
    with pytest.raises(df.DualFemError, match="Cannot read"):
        df.read_mesh(shared_path / "script.msh")
    assert not (shared_path / "ran.txt").exists()


@pytest.mark.parametrize(
    ("entry", "message"), [("link", "is a link"), ("outside", "stored in other files"), ("hollow", "claims more")]
)
def test_hdf5_data_must_be_in_the_file(entry, message, shared_path):
    with collective(WORLD):
        if WORLD.rank == 0:
            with h5py.File(shared_path / "a.h5", "w") as file:
                file["x"] = np.eye(3, 2)
                file["link"] = h5py.ExternalLink("b.h5", "/x")
                file.create_dataset("outside", (3, 2), "f8", external=[(str(shared_path / "b.h5"), 0, 48)])
                file.create_dataset("hollow", (int(HUGE), 2), "f8", chunks=(100, 2))
            shutil.copy(shared_path / "a.h5", shared_path / "b.h5")
    assert df.read_mesh(written(shared_path / "a.xdmf", from_hdf("a.h5:/x"))).num_cells == 1
    with pytest.raises(df.DualFemError, match=message):
        df.read_mesh(written(shared_path / "a.xdmf", from_hdf(f"a.h5:/{entry}")))


def test_an_abaqus_file_cut_between_elements_is_doubted(shared_path):
    more = "".join(f"{n}, {n}, 1\n" for n in range(4, 10))
    with warns("leaves 6 nodes unused. Is it truncated"):
        df.read_mesh(written(shared_path / "a.inp", INP.replace("*ELEMENT", more + "*ELEMENT")))
