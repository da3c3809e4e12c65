"""Arrays from HDF5 files that hold their own data."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dualfem.backend.errors import DualFemError
from dualfem.mesh.formats.contents import damaged

#: Deflate packs by about a thousand at best.
_BEST_PACKING = 1100


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The HDF5 file at `path`, for reading."""
    import h5py

    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise damaged(f"{path.name} is no whole HDF5 file ({error})") from None
    with file:
        yield file


def member(group: Any, path: str) -> Any:
    """The group or data set at `path`. Links are not followed, since they can lead to other files."""
    import h5py

    for name in filter(None, path.split("/")):
        link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
        if link is None:
            raise damaged(f"its HDF5 data lack {path!r}")
        if not isinstance(link, h5py.HardLink):
            raise DualFemError(
                f"Its HDF5 entry {path!r} is a link, which is not followed. Store the data in place."
            )
        group = group[name]
    return group


def array(group: Any, path: str) -> np.ndarray:
    """The values of the data set at `path`."""
    data = member(group, path)
    if data.is_virtual or data.external:
        raise DualFemError(f"Its HDF5 entry {path!r} is stored in other files. Store the data in place.")
    if data.nbytes > 65536 + _BEST_PACKING * data.id.get_storage_size():
        raise damaged(f"its HDF5 entry {path!r} claims more than it holds")
    return np.asarray(data[()])
