"""Refuse a solve that cannot fit in memory, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dualfem.backend.errors import DualFemError, SolverError
from dualfem.backend.mpi import collective

_GIGABYTE = 1e9


def shortfall(comm: MPI.Comm, needed: float) -> tuple[float, float]:
    """The bytes that the worst-placed node needs and has free, if this rank needs `needed` more. Collective."""
    with collective(comm):
        free = free_bytes()
    nodes: dict[str, tuple[float, float]] = {}
    for node, theirs, available in comm.allgather((MPI.Get_processor_name(), needed, free)):
        so_far, least = nodes.get(node, (0.0, available))
        nodes[node] = so_far + theirs, min(least, available)
    return max(nodes.values(), key=lambda node: node[0] - node[1])


def require_memory(comm: MPI.Comm, needed: float, what: str, way_out: str) -> None:
    """Refuse `what` if this rank's `needed` bytes, with those of its node's other ranks, are not free."""
    wanted, free = shortfall(comm, needed)
    if wanted > free:
        raise SolverError(
            f"{what} needs about {wanted / _GIGABYTE:.3g} GB on one node, where {free / _GIGABYTE:.3g} GB are "
            f"free. {way_out} If more memory is to be had, state it in DUALFEM_MEMORY_GB."
        )


def free_bytes() -> float:
    """The memory that this node can still give: $DUALFEM_MEMORY_GB, else what Linux and its control groups say."""
    if stated := os.environ.get("DUALFEM_MEMORY_GB"):
        try:
            return float(stated) * _GIGABYTE
        except ValueError:
            raise DualFemError(f"DUALFEM_MEMORY_GB must be a number of gigabytes, not {stated!r}.") from None
    limits = [float("inf")]
    with suppress(OSError, KeyError, ValueError):
        limits.append(1024 * _table(Path("/proc/meminfo"))["MemAvailable:"])
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                limits += _group_limits(Path("/sys/fs/cgroup", controllers), Path(group.lstrip("/")))
    return min(limits)


def _group_limits(root: Path, group: Path) -> list[float]:
    """What a control group and its parents have left. Docker and Slurm limit memory this way."""
    left = []
    for folder in (root / each for each in (group, *group.parents)):
        for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with suppress(OSError, KeyError, ValueError):
                left.append(float((folder / limit).read_text()) - _table(folder / "memory.stat")[used])
    return left


def _table(path: Path) -> dict[str, float]:
    return {line.split()[0]: float(line.split()[1]) for line in path.read_text().splitlines()}
