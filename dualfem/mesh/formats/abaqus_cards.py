"""The keyword lines of an Abaqus input file, each with its data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dualfem.backend.errors import DualFemError
from dualfem.mesh.formats.text import companion, narrowed, parse_numbers

_FIELD = re.compile(rb'(?:"[^"]*"|[^,"])+')


@dataclass(frozen=True)
class Card:
    """A keyword in capitals, its options by their names in capitals, and the data lines below it."""

    keyword: str
    options: dict[str, bytes]
    data: bytes

    def numbers(self) -> np.ndarray:
        return parse_numbers(self.data.replace(b",", b" "), f"a *{self.keyword} block")

    def lines(self) -> list[list[bytes]]:
        return [found for line in self.data.splitlines() if (found := fields(line))]


def fields(line: bytes) -> list[bytes]:
    """The entries of a line, without quotes. A comma between quotes separates nothing."""
    return [entry.strip().replace(b'"', b"") for entry in _FIELD.findall(line) if entry.strip()]


def read_cards(data: bytes, path: Path) -> Iterator[Card]:
    """The cards of the file `data` at `path`, and of the files in its folder that it includes."""
    text = _expanded(data, path.parent, {path.resolve()})
    pieces = re.split(rb"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*.*)\n?", text)
    for line, below in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *entries = fields(line) or [b""]
        options = {_word(name): value.strip() for name, _, value in (entry.partition(b"=") for entry in entries)}
        if "INPUT" in options and _word(keyword) in ("NODE", "ELEMENT"):
            below = _plain(narrowed(companion(path.parent, _file_name(options["INPUT"])).read_bytes()))
        yield Card(_word(keyword), options, below)


def _word(text: bytes) -> str:
    return " ".join(text.decode(errors="replace").upper().split())


def _file_name(text: bytes) -> str:
    return text.decode(errors="surrogateescape")


def _plain(data: bytes) -> bytes:
    """`data` with Unix line ends, and without comments and an end-of-file mark."""
    return re.sub(rb"(?m)^[ \t]*\*\*.*\n?", b"", data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")).rstrip(b"\x1a")


def _expanded(data: bytes, folder: Path, seen: set[Path]) -> bytes:
    def included(found: re.Match[bytes]) -> bytes:
        path = companion(folder, _file_name(found[1].strip().strip(b'"')))
        if path.resolve() in seen:
            raise DualFemError(f"It includes {path.name} more than once. Write that file's text in place.")
        seen.add(path.resolve())
        return _expanded(narrowed(path.read_bytes()), folder, seen)

    return re.sub(rb"(?im)^[ \t]*\*include\s*,\s*input\s*=([^,\n]*).*", included, _plain(data))
