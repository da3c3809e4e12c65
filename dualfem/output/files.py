"""Where output goes. A file appears whole or not at all, and a failure to write it reaches all ranks."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dualfem.backend.errors import DualFemError
from dualfem.backend.mpi import collective


def output_path(comm: MPI.Comm, path: Any, suffixes: Sequence[str]) -> Path:
    """Rank 0's `path`, which has one of `suffixes` or gets the first. Its folder is created. Collective."""
    with collective(comm, f"Cannot write to {path}"):
        if not isinstance(path, str | os.PathLike):
            raise DualFemError(f"The path must be a str or a Path, not {path!r}.")
        target = Path(path).expanduser()
        if target.is_dir():
            raise DualFemError(f"{target} is a folder. Name a file, such as {target / ('result' + suffixes[0])}.")
        if not target.suffix:
            target = target.with_suffix(suffixes[0])
        if target.suffix.lower() not in suffixes:
            raise DualFemError(f"Cannot write {target.name}: its name must end in {' or '.join(suffixes)}.")
        if comm.rank == 0:
            target.parent.mkdir(parents=True, exist_ok=True)
    return comm.bcast(target)


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """An empty file to fill, which then takes the place of `path`. Collective."""
    draft = path.with_name(f".dualfem-{comm.bcast(secrets.token_hex(8))}.part")
    try:
        with collective(comm, f"Cannot write to {path}"):
            if comm.rank == 0:
                draft.touch()
        yield draft
        with collective(comm, f"Cannot write to {path}"):
            if comm.rank == 0:
                draft.replace(path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def write_file(comm: MPI.Comm, path: Path, content: str | bytes) -> Path:
    """Write rank 0's `content` to `path`. Collective."""
    with replacing(comm, path) as draft, collective(comm, f"Cannot write to {path}"):
        if comm.rank == 0:
            draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
    return path
