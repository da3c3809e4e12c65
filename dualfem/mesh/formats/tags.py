"""Groups from the integer arrays on cells by which XDMF and VTK files mark them."""

import re

import numpy as np

from dualfem.mesh.formats.contents import Block, Contents

_USUAL = re.compile(
    r"(?i)gmsh:physical|cellentityids|name_to_read|medit:ref|material_?(ids?)?|(cell|facet|mesh)[ _]?tags"
)
_BOOKKEEPING = re.compile(r"(?i)vtk.*|gmsh:geometrical|global_?(cell|element)?_?ids?")
_MOST_GROUPS = 1000


def add_tag_groups(contents: Contents, arrays: list[tuple[str, Block, np.ndarray]]) -> None:
    """Make a group of each value in `arrays`, which hold a name, a block and a value for each of its elements.

    The group is known by the value if one array of its dimension has a usual name for tags, or if it has only
    one array. Groups of other arrays are known as "name:value".
    """
    usable = []
    for name, block, given in arrays:
        if given.size != len(block.nodes) or not given.size or _BOOKKEEPING.fullmatch(name):
            continue
        values = given.ravel()
        integral = values.dtype.kind in "iub" or (_USUAL.fullmatch(name) and np.all(values == np.rint(values)))
        if integral and len(np.unique(values)) <= _MOST_GROUPS:
            usable.append((name, block, values.astype(np.int64)))
        elif integral:
            contents.notes.append(f"The array {name!r} has over {_MOST_GROUPS} values, and makes no groups.")
    for name, block, values in usable:
        rivals = {other for other, members, _ in usable if members.shape.dim == block.shape.dim}
        numbered = ({other for other in rivals if _USUAL.fullmatch(other)} or rivals) == {name}
        for value in np.unique(values).tolist():
            contents.add_to_groups([value if numbered else f"{name}:{value}"], block[values == value])
