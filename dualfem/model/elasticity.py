"""The problem of linear elasticity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl

from dualfem.backend.arguments import one_of, positive_number
from dualfem.backend.errors import DualFemError
from dualfem.backend.mpi import anywhere, collective
from dualfem.mesh.domain import Domain, Name, Where, names_in
from dualfem.mesh.quality import point_text
from dualfem.model import mandel, varying
from dualfem.model.loads import BodyForce, InitialStrain, Load, Pressure, Traction
from dualfem.model.materials import Material
from dualfem.model.problem import Problem
from dualfem.model.supports import Fixed, Sliding, Support
from dualfem.model.values import as_expression


@dataclass(frozen=True)
class Term:
    """One support or load, placed on the mesh.

    `entities` are local facets for tractions and supports, local vertices for point supports, and owned cells
    otherwise. `value` is a UFL vector (dim,), or a Mandel vector for an initial strain. A support holds the
    `axes`, or the facets' normals if `axes` is None.
    """

    name: str
    entities: np.ndarray
    value: Any
    axes: list[int] | None = None


class Elasticity(Problem):
    """A linear elastic body with its supports and loads. Collective.

    Args:
        domain: the mesh and its names.
        material: one material, or a dict from regions to materials. Their constants may be functions of x.
        plane: "stress" or "strain". It is required in 2D, and not allowed in 3D.
        thickness: of a 2D body; the default is 1. Energies and forces include it.
        supports: `Fixed` and `Sliding`. A body that they leave free needs loads that balance.
        loads: `Traction`, `Pressure`, `BodyForce` and `InitialStrain`. Loads on one place add up.

    A problem does not change once it is made: `replace` gives a changed copy. Only the dolfinx Constants and
    Functions in its values stay live, as in a UFL form: each solve or bound reads them anew.
    """

    def __init__(
        self,
        domain: Domain,
        material: Material | Mapping[Any, Material],
        plane: str | None = None,
        thickness: float | None = None,
        supports: Sequence[Support] = (),
        loads: Sequence[Load] = (),
    ) -> None:
        super().__init__(domain, material)
        if domain.dim == 3 and (plane is not None or thickness is not None):
            raise DualFemError("plane and thickness belong to 2D problems, and this mesh is 3D. Leave them out.")
        if domain.dim == 2:
            one_of("In 2D, plane", plane, ("stress", "strain"))
        self._plane = plane
        self._thickness = 1.0 if thickness is None else positive_number("thickness", thickness)
        self._supports = self._listed("supports", supports, (Fixed, Sliding))
        self._loads = self._listed("loads", loads, (Traction, Pressure, BodyForce, InitialStrain))

        #: The distinct materials, and the index (cells,) of each owned cell's.
        self._materials, self._material_of_cell = assign_materials(domain, self.material)
        #: The UFL matrices of the materials that vary inside the cells, by their index.
        self._laws = {k: each._law(domain.mesh, plane) for k, each in enumerate(self._materials) if each._varies}
        self._varies = bool(self._laws)
        #: (materials, components, components) Mandel matrices. For a material that varies, they are typical.
        self._compliances = np.array([self._typical_compliance(k) for k in range(len(self._materials))])
        self._stiffnesses = np.linalg.inv(self._compliances)

        self._facet_supports: list[Term] = []
        self._point_supports: list[Term] = []
        self._tractions: list[Term] = []
        self._body_forces: list[Term] = []
        self._initial_strains: list[Term] = []
        for support in self._supports:
            self._place_support(support)
        for load in self._loads:
            self._place_load(load)

    @property
    def plane(self) -> str | None:
        return self._plane

    def replace(self, **changes: Any) -> "Elasticity":
        """A copy with other arguments, such as `domain=` or `loads=`. Collective."""
        thickness = self.thickness if self.plane else None
        kept = {name: getattr(self, name) for name in ("domain", "material", "plane", "supports", "loads")}
        return Elasticity(**{**kept, "thickness": thickness, **changes})

    def elastic_stress(self, strain: Any) -> Any:
        """C : strain, for a UFL tensor."""
        return mandel.ufl_tensor(ufl.dot(self._stiffness, mandel.ufl_vector(strain)))

    def elastic_strain(self, stress: Any) -> Any:
        """compliance : stress, for a UFL tensor."""
        return mandel.ufl_tensor(ufl.dot(self._compliance, mandel.ufl_vector(stress)))

    def stress(self, displacement: Any) -> Any:
        """The UFL stress C : (strain - initial strain) of a displacement."""
        return self.elastic_stress(ufl.sym(ufl.grad(displacement)) - self.initial_strain)

    @cached_property
    def body_force(self) -> Any:
        """The sum of the body forces, as a UFL vector on the whole mesh."""
        return self._cell_sum(self._body_forces, self.domain.dim)

    @cached_property
    def initial_strain(self) -> Any:
        """The sum of the initial strains, as a UFL tensor on the whole mesh."""
        return mandel.ufl_tensor(self._cell_sum(self._initial_strains, self._compliances.shape[1]))

    def __repr__(self) -> str:
        kind = f"plane {self.plane}, thickness {self.thickness:g}" if self.plane else "3D"
        return (
            f"Elasticity({kind}, {self.domain.num_cells} cells, {len(self.supports)} supports, "
            f"{len(self.loads)} loads)"
        )

    @cached_property
    def _stiffness(self) -> Any:
        return self._with_laws("stiffness", self._stiffnesses)

    @cached_property
    def _compliance(self) -> Any:
        return self._with_laws("compliance", self._compliances)

    @cached_property
    def _expansion(self) -> Any:
        unused = np.zeros(self._compliances.shape[1])
        table = [unused if each._varies else each.expansion(self.plane) for each in self._materials]
        return self._with_laws("expansion", np.array(table))

    def _typical_compliance(self, number: int) -> np.ndarray:
        if number not in self._laws:
            return self._materials[number].compliance(self.plane)
        cells = np.flatnonzero(self._material_of_cell == number)
        return np.linalg.inv(varying.checked_mean_stiffness(self.domain, self._laws[number], cells))

    def _with_laws(self, name: str, table: np.ndarray) -> Any:
        """`_by_material(table)`, with the attribute `name` of its law where a material varies. Collective."""
        if len(table) == len(self._laws) == 1:
            return getattr(self._laws[0], name)
        result = self._by_material(table)
        for number, law in self._laws.items():
            chosen = ufl.gt(cell_function(self.domain, self._material_of_cell == number), 0.5)
            result = ufl.conditional(chosen, getattr(law, name), result)
        return result

    def _by_material(self, table: np.ndarray) -> Any:
        """A UFL coefficient that is `table[m]` in the cells of material m. Collective."""
        if len(table) == 1:
            return dolfinx.fem.Constant(self.domain.mesh, table[0])
        return cell_function(self.domain, table[self._material_of_cell])

    def _cell_sum(self, terms: list[Term], size: int) -> Any:
        if not terms:
            return dolfinx.fem.Constant(self.domain.mesh, np.zeros(size))
        parts = []
        for term in terms:
            inside = np.zeros(self.domain._cells.count, dtype=bool)
            inside[term.entities] = True
            if anywhere(self.domain.comm, ~inside):
                # A choice, not a product: the value need not be finite outside its region.
                chosen = ufl.gt(cell_function(self.domain, inside), 0.5)
                parts.append(ufl.conditional(chosen, term.value, ufl.zero(size)))
            else:
                parts.append(term.value)
        return sum(parts[1:], parts[0])

    def _place_support(self, support: Support) -> None:
        domain, dim = self.domain, self.domain.dim
        name = f"{type(support).__name__}({support.where!r})"
        if isinstance(support, Sliding):
            zero = as_expression([0] * dim, domain.mesh, name, [(dim,)])
            self._facet_supports.append(Term(name, domain.facets(support.where), zero))
            return
        axes = support.axes(dim)
        value = as_expression(support.value, domain.mesh, name, list(dict.fromkeys([(), (dim,), (len(axes),)])))
        if value.ufl_shape != (dim,):
            given = {axis: value[k] if value.ufl_shape else value for k, axis in enumerate(axes)}
            value = ufl.as_vector([given.get(axis, 0) for axis in range(dim)])
        names = names_in(support.where)
        points: list[Name] = [each for each in names if each in domain.points and each not in domain.boundaries]
        if points:
            self._point_supports.append(Term(name, domain.vertices(points), value, axes))
        if boundaries := [each for each in names if each not in points]:
            self._facet_supports.append(Term(name, domain.facets(boundaries), value, axes))

    def _place_load(self, load: Load) -> None:
        domain, mesh, dim = self.domain, self.domain.mesh, self.domain.dim
        name = type(load).__name__ + ("" if load.where is None else f"({load.where!r})")
        if isinstance(load, BodyForce):
            value = as_expression(load.value, mesh, name, [(dim,)])
            self._body_forces.append(Term(name, domain.cells(load.where), value))
        elif isinstance(load, InitialStrain):
            value = as_expression(load.value, mesh, name, [(), (dim, dim)])
            value = mandel.ufl_vector(value) if value.ufl_shape else value * self._expansion
            self._initial_strains.append(Term(name, domain.cells(load.where), value))
        else:
            facets = self._loaded_facets(name, load.where)
            if isinstance(load, Pressure):
                value = -as_expression(load.value, mesh, name, [()]) * ufl.FacetNormal(mesh)
            else:
                value = as_expression(load.value, mesh, name, [(dim,)])
            if ufl.algorithms.extract_type(value, ufl.FacetNormal) and anywhere(
                domain.comm, ~domain._cells.exterior[facets]
            ):
                raise DualFemError(
                    f"{name} acts inside the body, where a facet has no outward normal. Use a Traction with "
                    "the direction written out."
                )
            self._tractions.append(Term(name, facets, value))

    def _loaded_facets(self, name: str, where: Where) -> np.ndarray:
        if any(each in self.domain.points and each not in self.domain.boundaries for each in names_in(where)):
            raise DualFemError(
                f"{name} acts on a point. A point load has infinite energy in an elastic body, so no error "
                "bound exists. Spread it over a small boundary."
            )
        return self.domain.facets(where)


def cell_function(domain: Domain, values: np.ndarray, name: str = "f") -> Any:
    """The DG0 Function with `values` (owned cells, ...). Collective."""
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", 0, values.shape[1:]) if values.ndim > 1 else ("DG", 0))
    function = dolfinx.fem.Function(space, name=name)
    width = int(np.prod(values.shape[1:]))
    dofs = space.dofmap.list[: len(values), 0]
    function.x.array.reshape(-1, width)[dofs] = values.reshape(len(values), width)
    function.x.scatter_forward()
    return function


def assign_materials(domain: Domain, material: Any) -> tuple[list[Material], np.ndarray]:
    """The materials, and the index (cells,) of each owned cell's material. Collective."""
    by_region = material if isinstance(material, Mapping) else {None: material}
    materials = list(by_region.values())
    if not materials or not all(isinstance(each, Material) for each in materials):
        raise DualFemError(
            "material must be Isotropic, Orthotropic or Anisotropic, or a dict from regions to those, "
            f"not {material!r}."
        )
    index = np.full(domain._cells.count, -1)
    with collective(domain.comm):
        for number, (where, each) in enumerate(by_region.items()):
            cells = domain.cells(where)
            for earlier in np.unique(index[cells]):
                if earlier >= 0 and materials[earlier] != each:
                    raise DualFemError(
                        f"The regions {list(by_region)[earlier]!r} and {where!r} overlap and have different "
                        "materials. Give each cell one material."
                    )
            index[cells] = number
        if np.any(index < 0):
            raise DualFemError(
                f"The cell at {point_text(domain._cells.midpoints[np.argmin(index)])} has no material. Materials "
                f"are given for {list(by_region)}, and the regions are {domain.regions}: cover every cell."
            )
    return materials, index
