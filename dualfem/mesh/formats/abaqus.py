"""Abaqus and CalculiX input files: nodes, elements, sets and surfaces, flat or as parts and their instances.

meshio reads neither surfaces nor instances, and few of the plane element types.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dualfem.backend.errors import DualFemError
from dualfem.mesh.formats import contents as shapes
from dualfem.mesh.formats.abaqus_cards import Card, read_cards
from dualfem.mesh.formats.contents import Block, Contents, Numbering, Shape, damaged, digits, unsupported, whole
from dualfem.mesh.formats.text import Decoder, parse_numbers

_SOLIDS = (shapes.TETRAHEDRON, shapes.PYRAMID, shapes.PRISM, shapes.HEXAHEDRON)
_PLANE = r"(?:CPS|CPEG?|CAX|CGAX|DCAX|DC2D|AC2D|M3D|SFM3D|R3D|DS|STRI|S)(\d)"
#: Connectors, springs and masses, which are no part of a continuum.
_DISCRETE = r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP|JOINT|[TBR][23]D\d|B[23]\d|PIPE"
#: The vertices of the faces S1, S2, ...
_FACES = {
    shapes.TRIANGLE: digits("01 12 20"),
    shapes.QUADRILATERAL: digits("01 12 23 30"),
    shapes.TETRAHEDRON: digits("012 031 132 230"),
    shapes.PYRAMID: digits("0123 041 142 243 340"),
    shapes.PRISM: digits("012 354 0341 1452 2530"),
    shapes.HEXAHEDRON: digits("0123 4765 0451 1562 2673 3740"),
}
_GENERATING = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT"}
_JOINING = {"TIE", "EQUATION", "MPC", "COUPLING", "RIGID BODY", "EMBEDDED ELEMENT", "CONTACT PAIR", "CONTACT"}
#: Labels have nine digits at most, so the tenth and higher ones tell the instances apart.
_LABELS = 10**10


@dataclass
class _Deck:
    """The model so far. A label is a node's or an element's number plus the offset of its instance.

    Sets are found by their kind ("NSET" or "ELSET"), their instance ("" for the assembly) and their name.
    """

    decode: Decoder
    contents: Contents = field(default_factory=Contents)
    offsets: dict[str, int] = field(default_factory=lambda: {"": 0})
    nodes: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    elements: list[tuple[np.ndarray, Block]] = field(default_factory=list)
    sets: dict[tuple[str, str, str], np.ndarray] = field(default_factory=dict)
    surfaces: list[tuple[str, str, Card]] = field(default_factory=list)
    spelling: dict[str, str] = field(default_factory=dict)
    ignored: set[str] = field(default_factory=set)
    open_assembly: bool = False

    def name(self, text: bytes) -> str:
        """A name in the spelling in which it first appeared, since Abaqus ignores case."""
        name = self.decode(text)
        return self.spelling.setdefault(name.upper(), name)

    def extend(self, kind: str, instance: str, name: bytes, labels: np.ndarray) -> None:
        key = kind, instance, self.name(name)
        self.sets[key] = np.union1d(self.sets.get(key, labels), labels)

    def resolve(self, kind: str, instance: str, entry: bytes) -> np.ndarray:
        """The labels meant by a number or a set's name, which may follow an instance's name and a dot."""
        if (key := (kind, instance, self.name(entry))) in self.sets:
            return self.sets[key]
        if entry.isdigit():
            return np.array([int(entry) + self.offsets[instance]])
        owner, dot, rest = entry.partition(b".")
        if dot and self.name(owner) in self.offsets:
            return self.resolve(kind, self.name(owner), rest)
        raise damaged(f"it uses the {kind} {self.decode(entry)!r}, which it does not define")

    def add(self, card: Card, instance: str) -> None:
        if card.keyword == "NODE":
            labels, points = _nodes(card)
            self.nodes.append((labels + self.offsets[instance], points))
            if "NSET" in card.options:
                self.extend("NSET", instance, card.options["NSET"], self.nodes[-1][0])
        elif card.keyword == "ELEMENT":
            self._add_elements(card, instance)
        elif card.keyword in ("NSET", "ELSET"):
            self.extend(card.keyword, instance, _option(card, card.keyword), self._set(card, instance))
        elif card.keyword == "SURFACE":
            self.surfaces.append((instance, self.name(_option(card, "NAME")), card))
        elif card.keyword in _GENERATING and (card.keyword != "SYSTEM" or card.data.strip()):
            raise DualFemError(
                f"It makes or moves nodes with *{card.keyword}. Export it with all nodes written out."
            )
        elif card.keyword in _JOINING:
            self.ignored.add(f"*{card.keyword}")

    def _add_elements(self, card: Card, instance: str) -> None:
        kind, offset = _option(card, "TYPE").decode(errors="replace").upper(), self.offsets[instance]
        if re.match(_DISCRETE, kind) and not re.match(_PLANE, kind):
            labels = np.array([int(line[0]) for line in card.lines()], dtype=np.int64) + offset
            if lines := re.match(r"[TR][23]D([23])|B[23]([123])", kind):
                # A line with three nodes lists its middle second.
                count = int(lines[1] or 2 + (lines[2] == "2"))
                ends = np.array([[int(line[1]), int(line[count])] for line in card.lines()], dtype=np.int64)
                self.elements.append((labels, Block(shapes.LINE, ends.reshape(-1, 2) + offset)))
            else:
                self.ignored.add(f"{kind} elements")
                self.elements.append((labels, Block(shapes.POINT, np.full((len(labels), 1), -1))))
        else:
            shape, count = _element_type(kind)
            values = whole(card.numbers())
            if len(values) % (count + 1):
                raise damaged(f"one of its {kind} elements does not have {count} nodes")
            rows = values.reshape(-1, count + 1) + offset
            self.elements.append((labels := rows[:, 0], Block(shape, rows[:, 1:])))
            if "AX" in kind:
                self.ignored.add(f"the axial symmetry of {kind} elements")
        if "ELSET" in card.options:
            self.extend("ELSET", instance, card.options["ELSET"], labels)

    def _set(self, card: Card, instance: str) -> np.ndarray:
        if "INSTANCE" in card.options and (instance := self.name(card.options["INSTANCE"])) not in self.offsets:
            raise damaged(f"a set refers to the instance {instance!r}, which it does not define")
        parts = [np.zeros(0, dtype=np.int64)]
        if card.keyword == "NSET" and "ELSET" in card.options:
            parts += [b.nodes.ravel() for b in self.blocks(self.resolve("ELSET", instance, card.options["ELSET"]))]
        elif "GENERATE" in card.options:
            # A range may run over labels that do not exist, so it selects among those that do.
            defined = self.nodes if card.keyword == "NSET" else self.elements
            known = np.concatenate(parts + [labels for labels, _ in defined]) - self.offsets[instance]
            for line in card.lines():
                first, last, step = [*map(int, line), 1][:3]
                chosen = (known >= first) & (known <= last) & ((known - first) % max(step, 1) == 0)
                parts.append(known[chosen] + self.offsets[instance])
        elif re.fullmatch(rb"[\d\s,]*", card.data):
            parts.append(whole(card.numbers()) + self.offsets[instance])
        else:
            parts += [self.resolve(card.keyword, instance, entry) for line in card.lines() for entry in line]
        return np.concatenate(parts)

    def blocks(self, labels: np.ndarray) -> Iterator[Block]:
        """The elements with `labels`, but for springs and the like."""
        missing = np.ones(len(labels), dtype=bool)
        for known, block in self.elements:
            missing &= ~np.isin(labels, known)
            if block.shape.dim and (chosen := np.isin(known, labels)).any():
                yield block[chosen]
        if missing.any():
            raise damaged(f"a set has element {labels[missing][0] % _LABELS}, which it does not define")

    def titles(self, instance: str, name: str) -> list[str | int]:
        """A part's set is known as "instance.name", and by its bare name for all instances together."""
        hidden = any(owner == "" and other == name for _, owner, other in self.sets) and instance != ""
        hidden |= any(owner == "" and other == name for owner, other, _ in self.surfaces) and instance != ""
        qualified = instance != "" and (hidden or len(self.offsets) > 2)
        return [*[name] * (not hidden), *[f"{instance}.{name}"] * qualified]


def read_abaqus(data: bytes, path: Path, decode: Decoder) -> Contents:
    """The mesh of the input file `data` at `path`. Materials, loads and steps are passed over."""
    deck, parts, cards = _Deck(decode), {}, read_cards(data, path)
    last = ""
    for card in cards:
        if (last := card.keyword) == "PART":
            parts[deck.name(_option(card, "NAME"))] = _until("END PART", cards)
        elif card.keyword == "INSTANCE":
            if (part := deck.name(_option(card, "PART"))) not in parts:
                raise damaged(f"it has an instance of the part {part!r}, which it does not define")
            _place(deck, deck.name(_option(card, "NAME")), parts[part] + _until("END INSTANCE", cards), card.data)
        else:
            deck.add(card, "")
            deck.open_assembly = {"ASSEMBLY": True, "END ASSEMBLY": False}.get(card.keyword, deck.open_assembly)
    if deck.open_assembly:
        raise damaged("it lacks an *END ASSEMBLY line")
    if len(deck.offsets) == 1:
        for name, own in parts.items():
            _place(deck, name, own, b"")
    contents = _finished(deck)
    # The format has no counts and no last line, so a cut between two elements shows only in their nodes.
    if last == "ELEMENT" and contents.blocks:
        unused = len(contents.points) - len(np.unique(np.concatenate([b.nodes.ravel() for b in contents.blocks])))
        if unused > 3 + 0.02 * len(contents.points):
            contents.notes.append(f"It ends within its elements and leaves {unused} nodes unused. Is it truncated?")
    return contents


def _finished(deck: _Deck) -> Contents:
    contents = deck.contents
    if deck.nodes:
        contents.numbers, contents.points = map(np.concatenate, zip(*deck.nodes, strict=True))
    if deck.elements:
        Numbering(np.concatenate([labels for labels, _ in deck.elements]), "element")
    contents.blocks = [block for _, block in deck.elements if block.shape.dim]
    for (kind, instance, name), labels in deck.sets.items():
        if kind == "NSET":
            for title in deck.titles(instance, name):
                contents.add_node_set(str(title), labels)
        elif not re.fullmatch(r"_.*_(S\d|SPOS|SNEG)", name):
            for block in deck.blocks(labels):
                contents.add_to_groups(deck.titles(instance, name), block)
    for instance, name, card in deck.surfaces:
        _add_surface(deck, instance, name, card)
    if deck.ignored:
        contents.notes.append(f"Only the mesh is read. These have no effect: {', '.join(sorted(deck.ignored))}.")
    return contents


def _add_surface(deck: _Deck, instance: str, name: str, card: Card) -> None:
    kind, titles = card.options.get("TYPE", b"ELEMENT").upper(), deck.titles(instance, name)
    if kind not in (b"ELEMENT", b"NODE") or {"COMBINE", "CROP"} & set(card.options):
        deck.ignored.add(f"the surface {name!r}")
        return
    entries: dict[bytes, list[np.ndarray]] = {}
    for entry, *rest in card.lines():
        labels = deck.resolve("NSET" if kind == b"NODE" else "ELSET", instance, entry)
        entries.setdefault(rest[0].upper() if rest and kind == b"ELEMENT" else b"", []).append(labels)
    for face, lists in entries.items():
        labels = np.concatenate(lists)
        if kind == b"NODE":
            for title in titles:
                deck.contents.add_node_set(str(title), labels)
            continue
        for block in deck.blocks(labels):
            faces = _FACES.get(block.shape, ())
            if re.fullmatch(rb"[SE][1-6]", face) and int(face[1:]) <= len(faces):
                vertices = faces[int(face[1:]) - 1]
                deck.contents.add_to_groups(titles, Block(shapes.SIDES[len(vertices)], block.nodes[:, vertices]))
            elif face in (b"SPOS", b"SNEG") or (not face and not faces):
                deck.contents.add_to_groups(titles, block)
            elif not face:
                for title in titles:
                    deck.contents.skins.setdefault(title, []).append(block)
            else:
                raise damaged(f"the surface {name!r} names the face {face.decode()} of {block.shape.name}")


def _place(deck: _Deck, instance: str, cards: list[Card], position: bytes) -> None:
    """Add an instance. Its `position` is a shift, and then perhaps two points on an axis and an angle."""
    deck.offsets[instance], first = len(deck.offsets) * _LABELS, len(deck.nodes)
    for card in cards:
        deck.add(card, instance)
    lines = [
        parse_numbers(line.replace(b",", b" "), "an *INSTANCE") for line in position.splitlines() if line.strip()
    ]
    for _, points in deck.nodes[first:]:
        if lines:
            points[:, : len(lines[0])] += lines[0]
        if len(lines) > 1:
            start, axis, angle = lines[1][:3], lines[1][3:6] - lines[1][:3], np.radians(lines[1][6])
            points[:] = start + Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).apply(points - start)


def _until(end: str, cards: Iterator[Card]) -> list[Card]:
    taken: list[Card] = []
    for card in cards:
        if card.keyword == end:
            return taken
        taken.append(card)
    raise damaged(f"it lacks an *{end} line")


def _option(card: Card, name: str) -> bytes:
    if not card.options.get(name):
        raise damaged(f"an *{card.keyword} line lacks {name}=")
    return card.options[name]


def _nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Labels and coordinates. Abaqus takes a coordinate that is left out as zero."""
    if card.options.get("SYSTEM", b"R").upper() != b"R":
        raise DualFemError("It gives nodes in cylindrical or spherical coordinates. Export Cartesian ones.")
    lines = [line.rstrip(b", \t") for line in card.data.splitlines() if line.strip(b", \t")]
    widths = {line.count(b",") + 1 for line in lines}
    values = card.numbers()
    if len(widths) == 1 and len(values) == len(lines) * max(widths):
        rows = values.reshape(len(lines), -1)
    else:
        rows = np.zeros((len(lines), max(widths, default=1)))
        for row, line in zip(rows, lines, strict=True):
            numbers = parse_numbers(b" ".join(entry.strip() or b"0" for entry in line.split(b",")), "a *NODE block")
            if len(numbers) != line.count(b",") + 1:
                raise damaged(f"the node line {line[:60].decode()!r} lacks commas")
            row[: len(numbers)] = numbers
    return whole(rows[:, 0]), np.pad(rows[:, 1:4], [(0, 0), (0, max(0, 4 - rows.shape[1]))])


def _element_type(kind: str) -> tuple[Shape, int]:
    solid, plane = re.match(r"(?:[ADQ]?C3D|SC|CSS)(\d+)", kind), re.match(_PLANE, kind)
    count = int(found[1]) if (found := solid or plane) else 0
    for shape in _SOLIDS if solid else (shapes.TRIANGLE, shapes.QUADRILATERAL):
        if count in shape.node_counts:
            return shape, count
    raise unsupported(f"elements of the Abaqus type {kind}")
