"""Telling a file's format from its first bytes."""

import re
from pathlib import Path

from dualfem.backend.errors import DualFemError
from dualfem.mesh.formats.abaqus import read_abaqus
from dualfem.mesh.formats.contents import Contents
from dualfem.mesh.formats.med import read_med
from dualfem.mesh.formats.msh import read_msh
from dualfem.mesh.formats.text import Decoder, narrowed
from dualfem.mesh.formats.vtk import read_vtk, read_vtu
from dualfem.mesh.formats.xdmf import read_xdmf

#: Files that people take for meshes, by their first bytes.
_FOREIGN = {
    rb"\s*\Z": "It is empty. Export the mesh again.",
    rb"\x1f\x8b|PK\x03\x04|BZh|\xfd7zXZ": "It is compressed. Unpack it first.",
    rb"version https://git-lfs": "It is a Git LFS pointer. Fetch the file with git lfs pull.",
    rb"(?i)\s*<(!doctype html|html)": "It is a web page. Download the raw file.",
    rb"\s*\$(NOD|Nodes)\b": "It has no $MeshFormat section. Save it from Gmsh as version 4.1 or 2.2.",
    rb"\s*(ISO-10303|solid\b|DBRep_)": "It holds a geometry, not a mesh of the body. Mesh it first, with Gmsh say.",
    rb"(?s).*\b(Point|Line|Box|Rectangle|Disk|SetFactory) *\(|\s*(Merge|Include|SystemCall)\b": (
        "It is a Gmsh script, and scripts are never run. Mesh it with Gmsh, and read the .msh file."
    ),
}


def read_file(path: Path, encoding: str | None) -> Contents:
    """The contents of the mesh file at `path`, whatever its suffix."""
    if not path.is_file():
        found = "It is no regular file" if path.exists() else "There is no such file"
        raise DualFemError(f"{found}. Check the path; the working folder is {Path.cwd()}.")
    with path.open("rb") as file:
        head = narrowed(file.read(16384))
    decode = Decoder(encoding)
    if head.startswith(b"\x89HDF"):
        contents = read_med(path, decode)
    elif re.match(rb"\s*\$(MeshFormat|Comments)", head):
        contents = read_msh(narrowed(path.read_bytes()), decode)
    elif re.match(rb"(?i)\s*# vtk DataFile", head):
        contents = read_vtk(narrowed(path.read_bytes()), decode)
    elif re.match(rb"(?s)\s*(?=<).*?<(!DOCTYPE\s+)?VTKFile", head):
        contents = read_vtu(narrowed(path.read_bytes()), decode)
    elif re.match(rb"(?s)\s*(?=<).*?<(!DOCTYPE\s+)?Xdmf", head):
        contents = read_xdmf(narrowed(path.read_bytes()), path.parent, decode)
    elif re.match(rb"\s*\*[*A-Za-z]", head) or (
        path.suffix.lower() == ".inp" and re.search(rb"(?im)^\*node", head)
    ):
        contents = read_abaqus(narrowed(path.read_bytes()), path, decode)
    else:
        known = next((reason for start, reason in _FOREIGN.items() if re.match(start, head)), None)
        raise DualFemError(
            known
            or "It is in none of the formats that can be read: Gmsh .msh, XDMF, VTU, VTK, Abaqus .inp and MED."
        )
    contents.notes += decode.notes()
    return contents
