"""Gmsh's MSH 2.2 and 4.1 files, as text or binary.

Gmsh's own reader runs scripts, in the file and beside it. meshio's keeps one number for an entity in several
groups, and allocates whatever a header or a node number asks for. So the four sections needed are decoded here.
"""

import re
from collections.abc import Iterator

import numpy as np

from dualfem.backend.errors import DualFemError
from dualfem.mesh.formats.contents import Block, Contents, damaged, like_rows, whole
from dualfem.mesh.formats.gmsh_model import element_block, nodes_of_type
from dualfem.mesh.formats.text import Decoder, parse_numbers

#: The physical groups of each entity, by its dimension and tag.
Physicals = dict[tuple[int, int], list[int]]
#: The binary types of "int", "size" and "real", or None for text.
Types = dict[str, np.dtype] | None


class _Section:
    """The numbers of a section, in order."""

    def __init__(self, name: str, body: bytes, types: Types) -> None:
        self.name, self.types = name, types
        self._rest = np.frombuffer(body, dtype=np.uint8) if types else parse_numbers(body, f"its ${name} section")

    def raw(self, count: int) -> np.ndarray:
        """The next `count` numbers of a text, or bytes of a binary section."""
        if not 0 <= count <= len(self._rest):
            raise damaged(f"its ${self.name} section claims more than it holds")
        taken, self._rest = self._rest[:count], self._rest[count:]
        return taken

    def take(self, kind: str, count: int) -> np.ndarray:
        values = (
            self.raw(count * self.types[kind].itemsize).view(self.types[kind]) if self.types else self.raw(count)
        )
        return values.astype(np.float64) if kind == "real" else whole(values)

    def take_all_ints(self) -> np.ndarray:
        return self.take("int", len(self._rest) // (4 if self.types else 1))

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        return self.take("int", self.one("size")).tolist()

    def finish(self) -> None:
        if self._rest.tobytes().strip() if self.types else len(self._rest):
            raise damaged(f"its ${self.name} section holds more than it claims")


def read_msh(data: bytes, decode: Decoder) -> Contents:
    """The contents of the file `data`."""
    if b"\n" not in data[:200]:
        data = data.replace(b"\r", b"\n")
    sections = list(_sections(data))
    version, types = _format(dict(sections).get("MeshFormat", b""))
    names: dict[tuple[int, int], str] = {}
    physicals: Physicals = {}
    nodes: list[tuple[np.ndarray, np.ndarray]] = []
    tagged: list[tuple[Block, list[int]]] = []
    for name, body in sections:
        if name == "PhysicalNames":
            names |= _names(body, decode)
        elif name in ("Entities", "PartitionedEntities") and version == 4:
            physicals |= _entities(_Section(name, body, types))
        elif name == "Nodes":
            nodes.extend(_nodes(_Section(name, body, types)) if version == 4 else _old_nodes(body, types))
        elif name == "Elements" and version == 4:
            tagged.extend(_elements(_Section(name, body, types), physicals))
        elif name == "Elements":
            tagged.extend(_old_elements(body, types))
    for needed in ("Nodes", "Elements"):
        if needed not in dict(sections):
            raise damaged(f"it has no ${needed} section")

    contents = Contents()
    if nodes:
        contents.numbers, contents.points = map(np.concatenate, zip(*nodes, strict=True))
    for block, numbers in tagged:
        contents.blocks.append(block)
        for number in numbers:
            contents.add_to_groups([names.get((block.shape.dim, number), ""), number], block)
    return contents


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    opening, position = re.compile(rb"\$(\w+)[ \t\r]*\n?"), 0
    while found := opening.search(data, position):
        name, end = found[1].decode(), data.find(b"$End" + found[1], found.end())
        if end < 0:
            raise damaged(f"its ${name[:40]} section does not end")
        yield name, data[found.end() : end]
        position = end + 4 + len(name)


def _format(body: bytes) -> tuple[int, Types]:
    line, _, rest = body.lstrip().partition(b"\n")
    version, binary, size = _Section("MeshFormat", line, None).take("real", 3)
    if not (2 <= version < 3 or version == 4.1):
        raise DualFemError(f"It has the MSH version {version:g}. Save it from Gmsh as version 4.1 or 2.2.")
    if not binary:
        return int(version), None
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if order is None or size not in (4, 8):
        raise damaged("its binary header is not valid")
    if b"\r" in line:
        raise damaged("it is binary, but its line ends were converted as if it were text")
    codes = {"int": "i4", "size": f"i{size:.0f}", "real": "f8"}
    return int(version), {kind: np.dtype(order + code) for kind, code in codes.items()}


def _names(body: bytes, decode: Decoder) -> dict[tuple[int, int], str]:
    names = {}
    for line in filter(bytes.strip, body.strip().splitlines()[1:]):
        if not (found := re.fullmatch(rb'\s*(\d)\s+-?(\d+)\s+"?(.*?)"?\s*', line)):
            raise damaged(f"its $PhysicalNames section has the line {line[:60].decode(errors='replace')!r}")
        names[int(found[1]), int(found[2])] = decode(found[3])
    return names


def _entities(section: _Section) -> Physicals:
    partitioned, physicals = section.name == "PartitionedEntities", {}
    if partitioned:
        section.one("size")
        section.take("int", 2 * section.one("size"))
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            tag, parent_dim = section.one("int"), dim
            if partitioned:
                parent_dim = section.take("int", 2)[0]
                section.counted()
            section.take("real", 6 if dim else 3)
            numbers = [abs(number) for number in section.counted()]
            # A cut between partitions repeats the groups of the entity that it runs through.
            physicals[dim, tag] = numbers if parent_dim == dim else []
            if dim:
                section.counted()
    return physicals


def _nodes(section: _Section) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    num_blocks, left = section.take("size", 4).tolist()[:2]
    for _ in range(num_blocks):
        dim, _, parametric = section.take("int", 3).tolist()
        count, width = section.one("size"), 3 + dim * bool(parametric)
        yield section.take("size", count), section.take("real", count * width).reshape(count, width)[:, :3]
        left -= count
    section.finish()
    if left:
        raise damaged("its $Nodes section claims another number of nodes than it holds")


def _elements(section: _Section, physicals: Physicals) -> Iterator[tuple[Block, list[int]]]:
    num_blocks, left = section.take("size", 4).tolist()[:2]
    for _ in range(num_blocks):
        dim, tag, kind = section.take("int", 3).tolist()
        count, width = section.one("size"), 1 + nodes_of_type(kind)
        rows = section.take("size", count * width).reshape(count, width)
        yield element_block(kind, rows[:, 1:]), physicals.get((dim, tag), [])
        left -= count
    section.finish()
    if left:
        raise damaged("its $Elements section claims another number of elements than it holds")


def _old_section(name: str, body: bytes, types: Types) -> tuple[_Section, int]:
    """A section of version 2, and the count in its first line, which is text in a binary file too."""
    count, _, rest = body.lstrip().partition(b"\n")
    return _Section(name, rest, types), _Section(name, count, None).one("size")


def _old_nodes(body: bytes, types: Types) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    section, count = _old_section("Nodes", body, types)
    if types:
        records = section.raw(28 * count).view([("tag", types["int"]), ("x", types["real"], 3)])
        yield whole(records["tag"]), records["x"].astype(np.float64)
    else:
        rows = section.take("real", 4 * count).reshape(count, 4)
        yield whole(rows[:, 0]), rows[:, 1:]
    section.finish()


def _old_elements(body: bytes, types: Types) -> Iterator[tuple[Block, list[int]]]:
    """A text has rows of number, type, tag count, tags, nodes. A binary file has headers of type, row count and
    tag count, each followed by rows of number, tags, nodes. Runs of like rows are decoded at once."""
    section, count = _old_section("Elements", body, types)
    rest = section.take_all_ints()
    runs: dict[int, list[np.ndarray]] = {}
    while count > 0 and len(rest) >= 3:
        if types:
            kind, repeats, num_tags = rest[:3].tolist()
            size = 1 + num_tags + nodes_of_type(kind)
            width, header = 3 + repeats * size, slice(0, 3)
        else:
            repeats, (kind, num_tags) = 1, rest[1:3].tolist()
            size = 1 + num_tags + nodes_of_type(kind)
            width, header = 2 + size, slice(1, 3)
        if num_tags < 0 or repeats < 0 or width > len(rest):
            break
        records = like_rows(rest, width, header)
        rows = records[:, width - repeats * size :].reshape(-1, size)
        physical = np.abs(rows[:, 1:2]) * (num_tags > 0)
        runs.setdefault(kind, []).append(np.hstack([physical, rows[:, 1 + num_tags :]]))
        rest, count = rest[records.size :], count - len(rows)
    if count or len(rest):
        raise damaged(f"its $Elements section claims {'more' if count > 0 else 'less'} than it holds")
    for kind, parts in runs.items():
        rows = np.concatenate(parts)
        for number in np.unique(rows[:, 0]).tolist():
            yield element_block(kind, rows[rows[:, 0] == number, 1:]), [number] if number else []
