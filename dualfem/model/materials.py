"""Linear elastic materials."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dualfem.backend.arguments import finite_number
from dualfem.backend.errors import DualFemError
from dualfem.model import mandel

_PLANE = np.ix_(mandel.IN_PLANE, mandel.IN_PLANE)


class Material(ABC):
    """The base of all materials. `plane` is "stress", "strain", or None in 3D."""

    @abstractmethod
    def _compliance(self, plane: str | None) -> np.ndarray:
        """The Mandel compliance: (6, 6), or (3, 3) if the material is given for the plane only."""

    def compliance(self, plane: str | None) -> np.ndarray:
        """The Mandel matrix (components, components) from stress to strain."""
        full = self._compliance(plane)
        if len(full) == 3 and plane is None:
            raise DualFemError(f"{self} describes a plane material, but the mesh is 3D. Give all its constants.")
        if len(full) == 3 or plane is None:
            matrix = full
        elif plane == "stress":
            matrix = full[_PLANE]
        else:
            out = [2, 3, 4]
            coupling = full[np.ix_(mandel.IN_PLANE, out)]
            matrix = full[_PLANE] - coupling @ np.linalg.solve(full[np.ix_(out, out)], coupling.T)
        self._require_definite(matrix)
        return (matrix + matrix.T) / 2

    def expansion(self, plane: str | None) -> np.ndarray:
        """The initial strain (components,) that acts like a unit expansion in every direction.

        In plane strain the expansion across the plane is blocked, which adds to that in the plane.
        """
        if plane is None:
            return mandel.to_vector(np.eye(3))
        full = self._compliance(plane)
        if plane == "stress" or len(full) == 3:
            return mandel.to_vector(np.eye(2))
        return self.compliance(plane) @ np.linalg.solve(full, mandel.to_vector(np.eye(3)))[mandel.IN_PLANE]

    def _require_definite(self, matrix: np.ndarray) -> None:
        eigenvalues = np.linalg.eigvalsh(matrix)
        if not eigenvalues[0] > 1e-13 * abs(eigenvalues[-1]):
            raise DualFemError(
                f"The material {self} is not positive definite: some strain would store no energy. Moduli must "
                "be positive, and Poisson's ratios small enough (-1 < nu < 0.5 if it is isotropic)."
            )


@dataclass(frozen=True)
class Isotropic(Material):
    """Young's modulus `E` and Poisson's ratio `nu`. nu = 0.5 is allowed in plane stress only."""

    E: float
    nu: float

    def __post_init__(self) -> None:
        if finite_number("E", self.E) <= 0 or not -1 < finite_number("nu", self.nu) <= 0.5:
            raise DualFemError(f"The material {self} is not positive definite. It needs E > 0 and -1 < nu < 0.5.")

    def _compliance(self, plane: str | None) -> np.ndarray:
        trace = mandel.to_vector(np.eye(3))
        return ((1 + self.nu) * np.eye(6) - self.nu * np.outer(trace, trace)) / self.E


@dataclass(frozen=True, eq=False)
class Orthotropic(Material):
    """Engineering constants in the material's axes. `nu12` is -strain_2 / strain_1 under a stress along 1.

    Plane stress needs only the first four. The axes are x, y, z, turned by `angle` (radians, anticlockwise
    about z), or the orthonormal rows of `axes`.
    """

    E1: float
    E2: float
    nu12: float
    G12: float
    _: KW_ONLY
    E3: float | None = None
    nu13: float | None = None
    nu23: float | None = None
    G13: float | None = None
    G23: float | None = None
    angle: float = 0.0
    axes: Any = None

    def __post_init__(self) -> None:
        for name in ("E1", "E2", "nu12", "G12", "angle"):
            finite_number(name, getattr(self, name))
        for name in ("E1", "E2", "E3", "G12", "G13", "G23", "nu13", "nu23"):
            value = getattr(self, name)
            if value is not None and finite_number(name, value) <= 0 and not name.startswith("nu"):
                raise DualFemError(f"The material {self} is not positive definite: {name} must be positive.")
        self._rotation()

    def _rotation(self) -> np.ndarray:
        """The matrix (3, 3) whose columns are the material's axes."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        if self.axes is None:
            return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        given, axes = _real_array("axes", self.axes), np.eye(3)
        if given.shape in ((2, 2), (3, 3)):
            axes[: len(given), : len(given)] = given
        if given.shape not in ((2, 2), (3, 3)) or self.angle or np.abs(axes @ axes.T - np.eye(3)).max() > 1e-9:
            raise DualFemError("axes must be a matrix with orthonormal rows, and cannot be given with angle.")
        return axes.T

    def _compliance(self, plane: str | None) -> np.ndarray:
        rotation = self._rotation()
        upright = plane is not None and abs(rotation[2, 2]) == 1
        needed = ["E3", "nu13", "nu23", "G13", "G23"][: (3 * (plane == "strain") if upright else 5)]
        if missing := [name for name in needed if getattr(self, name) is None]:
            case = f"in plane {plane}" if plane else "in 3D"
            raise DualFemError(f"Orthotropic needs {', '.join(missing)} {case}. Pass them by keyword.")
        # Constants that are not needed do not reach the plane matrix, so any valid value serves.
        shears = [2 * (modulus or self.G12) for modulus in (self.G23, self.G13, self.G12)]
        matrix = np.diag(1 / np.array([self.E1, self.E2, self.E3 or self.E2, *shears]))
        matrix[0, 1] = matrix[1, 0] = -self.nu12 / self.E1
        matrix[0, 2] = matrix[2, 0] = -(self.nu13 or 0) / self.E1
        matrix[1, 2] = matrix[2, 1] = -(self.nu23 or 0) / self.E2
        turn = mandel.congruence(rotation)
        return turn @ matrix @ turn.T


@dataclass(frozen=True, eq=False, repr=False)
class Anisotropic(Material):
    """The stiffness `C`: a tensor C_ijkl, or a Voigt matrix that takes engineering shear strains.

    A (6, 6) matrix is ordered xx, yy, zz, yz, xz, xy, and is reduced to the plane in 2D. A (3, 3) matrix is
    ordered xx, yy, xy, and is used as it stands in plane stress and in plane strain.
    """

    C: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "C", _real_array("C", self.C))
        self._require_definite(self._stiffness())

    def __repr__(self) -> str:
        return f"Anisotropic({self.C.tolist()})"

    def _stiffness(self) -> np.ndarray:
        given = self.C
        if given.shape in ((3, 3), (6, 6)):
            weights = mandel.weights(2 if len(given) == 3 else 3)
            matrix, images = given * np.outer(weights, weights), [given.T]
        elif given.shape in ((2,) * 4, (3,) * 4):
            matrix = np.einsum("aij,ijkl,bkl->ab", mandel.basis(len(given)), given, mandel.basis(len(given)))
            images = [given.transpose(1, 0, 2, 3), given.transpose(2, 3, 0, 1)]
        else:
            raise DualFemError(f"C has the shape {given.shape}. Give (3, 3), (6, 6), or a tensor of rank 4.")
        if max(np.abs(given - image).max() for image in images) > 1e-10 * np.abs(given).max():
            raise DualFemError("The stiffness C is not symmetric. Check its entries.")
        return (matrix + matrix.T) / 2

    def _compliance(self, plane: str | None) -> np.ndarray:
        return np.linalg.inv(self._stiffness())


def _real_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise DualFemError(f"{name} must be an array of numbers, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise DualFemError(f"{name} has entries that are not finite. Check how it was computed.")
    return array
