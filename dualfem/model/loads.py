"""Loads on an elastic body. In 2D they are per area and per volume too: the thickness multiplies them."""

from dataclasses import dataclass
from typing import Any

from dualfem.mesh.domain import Where


@dataclass(frozen=True, eq=False)
class Traction:
    """A force per area on boundaries, or on a line or surface inside the body."""

    where: Where
    value: Any


@dataclass(frozen=True, eq=False)
class Pressure:
    """A pressure on outer boundaries, positive when it pushes on the body."""

    where: Where
    value: Any


@dataclass(frozen=True, eq=False)
class BodyForce:
    """A force per volume, on the regions `where` or on the whole body."""

    value: Any
    where: Where | None = None


@dataclass(frozen=True, eq=False)
class InitialStrain:
    """A strain that causes no stress, so that stress = C : (strain - value), on `where` or everywhere.

    `value` is a (dim, dim) tensor, whose symmetric part counts, or a scalar such as `alpha * temperature_rise`
    for an equal expansion in all three directions.
    """

    value: Any
    where: Where | None = None


Load = Traction | Pressure | BodyForce | InitialStrain
