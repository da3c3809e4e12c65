"""Unstructured grids in VTK's XML (.vtu) and legacy (.vtk) formats, through meshio."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dualfem.backend.errors import DualFemError
from dualfem.mesh.formats import contents as shapes
from dualfem.mesh.formats.contents import Block, Contents, damaged, unsupported, whole
from dualfem.mesh.formats.tags import add_tag_groups
from dualfem.mesh.formats.text import Decoder, parse_xml, xml_in_utf8

_NAMES = {
    shapes.POINT: "vertex",
    shapes.LINE: "line curve",
    shapes.TRIANGLE: "triangle",
    shapes.QUADRILATERAL: "quad quadrilateral pixel",
    shapes.TETRAHEDRON: "tetra tetrahedron",
    shapes.PYRAMID: "pyramid",
    shapes.PRISM: "wedge",
    shapes.HEXAHEDRON: "hexahedron voxel",
}
_SHAPES = {name: shape for shape, names in _NAMES.items() for name in names.split()}


def read_vtu(data: bytes, decode: Decoder) -> Contents:
    """The contents of the XML file `data`."""
    head, mark, appended = data.partition(b"<AppendedData")
    # Later versions only renumber the nodes of hexahedra of third and higher order.
    head = re.sub(rb"(<VTKFile[^>]*\sversion=.)[\d.]+", rb"\g<1>1.0", xml_in_utf8(head, decode), count=1)
    root = parse_xml(head + b"</VTKFile>" * bool(mark))
    if mark and b"</VTKFile>" not in appended[-200:]:
        raise damaged("it ends within its appended data")
    if root.get("type") != "UnstructuredGrid":
        raise DualFemError(f"It holds a VTK {root.get('type')}. Save it as one unstructured grid, in a .vtu file.")
    pieces = root.findall("UnstructuredGrid/Piece")
    if len(pieces) != 1:
        raise DualFemError(f"It holds {len(pieces)} pieces. Save it as one, with ParaView's Merge Blocks filter.")
    return _contents(_through_meshio("vtu", head + mark + appended), int(pieces[0].get("NumberOfCells", 0)))


def read_vtk(data: bytes, decode: Decoder) -> Contents:
    """The contents of the legacy file `data`."""
    if b"\n" not in data[:400]:
        data = data.replace(b"\r", b"\n")
    lines = data.lstrip().split(b"\n", 3)
    if len(lines) < 4:
        raise damaged("it ends within its header")
    if lines[2].strip().upper() == b"ASCII" and not lines[3].isascii():
        lines[3] = re.sub(rb"\S*[\x80-\xff]\S*", lambda word: decode(word[0]).encode(), lines[3])
    if not re.match(rb"(?i)\s*DATASET\s+UNSTRUCTURED_GRID", lines[3]):
        raise DualFemError("It holds no unstructured grid. Save it as one, with ParaView's Append Datasets filter.")
    claims = re.findall(rb"(?im)^(POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA) +(\d+) *(\d*)", lines[3])
    for keyword, *counts in claims:
        if max(int(count or 0) for count in counts) > len(data):
            raise damaged(f"its {keyword.decode()} line claims more than the file can hold")
    num_cells = next((int(count) for keyword, count, _ in claims if keyword.upper() == b"CELL_TYPES"), 0)
    return _contents(
        _through_meshio("vtk", b"\n".join([re.sub(rb"[\x80-\xff]", b"", lines[0]), b"mesh", *lines[2:], b""])),
        num_cells,
    )


def _through_meshio(kind: str, data: bytes) -> Any:
    """meshio reads from a path, prints what it skips, and fails with any kind of exception."""
    import meshio

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        path = Path(folder) / f"mesh.{kind}"
        path.write_bytes(data)
        try:
            return getattr(meshio, kind).read(str(path))
        except Exception as error:
            if isinstance(error, KeyError) and re.fullmatch(r"'(wedge|pyramid)\d+'", str(error)):
                raise DualFemError(
                    f"meshio cannot read its {error} cells. Export it as .msh, .inp or MED."
                ) from error
            raise damaged(f"meshio stops with {type(error).__name__} {str(error)[:200]}".strip()) from error


def _contents(mesh: Any, num_cells: int) -> Contents:
    contents, arrays = Contents(np.asarray(mesh.points)), []
    if (found := sum(len(cells) for cells in mesh.cells)) != num_cells:
        raise DualFemError(
            f"Only {found} of its {num_cells} cells can be read: it is truncated, or has cells such as voxels or "
            "strips. Copy it again, or apply ParaView's Tetrahedralize filter."
        )
    for index, cells in enumerate(mesh.cells):
        name = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        if name not in _SHAPES:
            raise unsupported(f"cells of the VTK type {cells.type}")
        nodes = whole(np.asarray(cells.data))
        if name in ("pixel", "voxel"):
            nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
        contents.blocks.append(block := Block(_SHAPES[name], nodes))
        arrays += [(key, block, np.asarray(values[index])) for key, values in mesh.cell_data.items()]
    add_tag_groups(contents, arrays)
    return contents
