"""MED files, as Salome, Code_Aster and Gmsh write them, through h5py."""

from pathlib import Path
from typing import Any

import numpy as np

from dualfem.backend.errors import DualFemError
from dualfem.mesh.formats import contents as shapes
from dualfem.mesh.formats import hdf
from dualfem.mesh.formats.contents import Block, Contents, unsupported, whole
from dualfem.mesh.formats.text import Decoder

_NAMES = {
    shapes.POINT: "PO1",
    shapes.LINE: "SE2 SE3",
    shapes.TRIANGLE: "TR3 TR6 TR7",
    shapes.QUADRILATERAL: "QU4 QU8 QU9",
    shapes.TETRAHEDRON: "TE4 T10",
    shapes.PYRAMID: "PY5 P13",
    shapes.PRISM: "PE6 P15 P18",
    shapes.HEXAHEDRON: "HE8 H20 H27",
}
_TYPES = {
    name: (shape, shape.node_counts[i]) for shape, names in _NAMES.items() for i, name in enumerate(names.split())
}


def read_med(path: Path, decode: Decoder) -> Contents:
    """The one mesh of the file, with its groups of elements and of nodes."""
    with hdf.opened(path) as file:
        if "ENS_MAA" not in file:
            raise DualFemError("It is an HDF5 file, but no MED mesh. If an XDMF file goes with it, read that one.")
        names = list(hdf.member(file, "ENS_MAA"))
        if len(names) != 1:
            raise DualFemError(f"It holds {len(names)} meshes, {names}. Export one of them alone.")
        whole_mesh = mesh = hdf.member(file, f"ENS_MAA/{names[0]}")
        if "NOE" not in mesh:
            mesh = hdf.member(mesh, min(name for name in mesh if name != "FAS"))
        if "NOE/COO" not in mesh or "MAI" not in mesh:
            raise DualFemError("It holds no nodes or no elements. Export an unstructured mesh.")
        home, where = (whole_mesh, "FAS") if "FAS" in whole_mesh else (file, f"FAS/{names[0]}")
        families = _families(hdf.member(home, where), decode) if where in home else {}

        points = hdf.array(mesh, "NOE/COO").reshape(int(whole_mesh.attrs.get("ESP", whole_mesh.attrs["DIM"])), -1).T
        contents = Contents(points, 1 + np.arange(len(points)))
        for name, rows in _members(hdf.member(mesh, "NOE"), families):
            contents.add_node_set(name, 1 + rows)
        for kind in hdf.member(mesh, "MAI"):
            if kind not in _TYPES:
                raise unsupported(f"elements of the MED type {kind}")
            (shape, count), elements = _TYPES[kind], hdf.member(mesh, f"MAI/{kind}")
            block = Block(shape, whole(hdf.array(elements, "NOD")).reshape(count, -1).T)
            contents.blocks.append(block)
            for name, rows in _members(elements, families):
                contents.add_to_groups([name], block[rows])
    return contents


def _families(folder: Any, decode: Decoder) -> dict[int, list[str]]:
    """The names of the groups that each family's members belong to."""
    families = {}
    for kind in {"ELEME", "NOEUD"} & set(folder):
        listed = hdf.member(folder, kind)
        for key in listed:
            # h5py gives a name that is not UTF-8 as bytes.
            family = hdf.member(listed, key if isinstance(key, str) else key.decode(errors="surrogateescape"))
            text = hdf.array(family, "GRO/NOM").tobytes() if "GRO" in family else b""
            names = [text[start : start + 80].split(b"\0")[0].strip() for start in range(0, len(text), 80)]
            families[int(family.attrs["NUM"])] = [decode(name) for name in names]
    return families


def _members(entities: Any, families: dict[int, list[str]]) -> list[tuple[str, np.ndarray]]:
    family = hdf.array(entities, "FAM") if "FAM" in entities else np.zeros(0, dtype=int)
    return [(name, np.flatnonzero(family == n)) for n in np.unique(family).tolist() for name in families.get(n, [])]
