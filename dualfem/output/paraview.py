"""Result files for ParaView."""

from os import PathLike
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import dolfinx
import numpy as np

from dualfem.backend import compat
from dualfem.backend.errors import DualFemError
from dualfem.backend.mpi import collective
from dualfem.estimators.protocol import owned_values
from dualfem.mesh.domain import Domain
from dualfem.model.elasticity import cell_function
from dualfem.output import stresses
from dualfem.output.files import output_path, replacing, write_file
from dualfem.output.nodal import Nodes, mesh_of, padded
from dualfem.output.subject import FIELDS, Subject
from dualfem.output.vtu import write_vtu

#: The order xx, yy, zz, xy, yz, xz in which VTK lists a symmetric tensor.
_ROWS, _COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]


def write_results(thing: Any, path: str | PathLike[str]) -> list[Path]:
    """Write the mesh and all fields of `thing` for ParaView, in parallel, and return the files. Collective.

    The end of `path` chooses the format:

    - .vtu holds each field exactly, in cells of its own degree that keep its jumps.
    - .pvd is a list of the same .vtu files, which opens them together.
    - .xdmf is smaller: displacements and deflections at the mesh's nodes, all else at the cells' centres.

    An equilibrated stress lives on the parts of the macro-elements, so beside a displacement solution it goes
    to a second file, `<name>_equilibrium`.
    """
    subject = Subject.of(thing)
    path = output_path(subject.domain.comm, path, (".vtu", ".pvd", ".xdmf"))
    suffix, files = path.suffix.lower(), []
    for number, (mesh, fields) in enumerate(_fields_by_mesh(subject)):
        name = path.stem + ("", "_equilibrium", f"_{number}")[min(number, 2)]
        if suffix == ".xdmf":
            files += _write_xdmf(path.with_stem(name), subject, mesh, fields)
        else:
            nodes = Nodes.holding(mesh, list(fields.values()))
            arrays = _arrays(subject, nodes, fields)
            arrays = {key: each[..., _ROWS, _COLUMNS] if each.ndim == 4 else each for key, each in arrays.items()}
            target = path.with_name(name + (path.suffix if suffix == ".vtu" else ".vtu"))
            files.append(write_vtu(target, nodes, arrays, _cell_arrays(subject, mesh)))
    if suffix == ".pvd":
        parts = [
            f'<DataSet timestep="0" part="{k}" file={quoteattr(file.name)}/>\n' for k, file in enumerate(files)
        ]
        text = (
            f'<VTKFile type="Collection" version="1.0">\n<Collection>\n{"".join(parts)}</Collection>\n</VTKFile>\n'
        )
        files.insert(0, write_file(subject.domain.comm, path, text))
    return files


def _fields_by_mesh(subject: Subject) -> list[tuple[Any, dict[str, Any]]]:
    """Each mesh that has something to show, with its fields by name. The problem's own comes first."""
    fields = {name: subject.solved(name) for name in FIELDS}
    fields |= {f"recovered_{name}": subject.recovered(name) for name in FIELDS}
    if subject.equilibrium not in (None, subject.solution):
        fields["equilibrium_stress"] = subject.result.equilibrium.stress
    own = subject.domain.mesh
    groups: dict[int, tuple[Any, dict[str, Any]]] = {id(own): (own, {})}
    for name, field in fields.items():
        if field is not None:
            mesh = mesh_of(field, own)
            groups.setdefault(id(mesh), (mesh, {}))[1][name] = field
    if len(groups) > 1 and subject.result is None and not groups[id(own)][1]:
        del groups[id(own)]
    return list(groups.values())


def _arrays(subject: Subject, nodes: Nodes, fields: dict[str, Any]) -> dict[str, np.ndarray]:
    """The values (cells, nodes, ...) of `fields` in 3D, with the von Mises stress of each stress. Collective."""
    arrays = {}
    for name, field in fields.items():
        values = nodes.values(field)
        if name.endswith("stress"):
            arrays[name] = stresses.whole_stress(subject, nodes, values)
            ending = "von_mises" if stresses.is_whole(subject, nodes) else "in_plane_von_mises"
            arrays[name.removesuffix("stress") + ending] = stresses.von_mises(arrays[name])
        else:
            arrays[name] = padded(values, len(field.ufl_shape))
    return arrays


def _cell_arrays(subject: Subject, mesh: Any) -> dict[str, np.ndarray]:
    """The arrays (owned cells,) that describe the cells of `mesh`."""
    parents = subject.parents(mesh)
    if parents is None:
        return {}
    arrays = {"rank": np.full(len(parents), mesh.comm.rank, dtype=np.int64)}
    if hasattr(subject.problem, "_material_of_cell"):
        arrays["material"] = subject.problem._material_of_cell[parents].astype(np.int64)
    if subject.result is not None and mesh is subject.domain.mesh:
        arrays["indicators"] = owned_values(subject.result.indicators)
    return arrays


def _write_xdmf(path: Path, subject: Subject, mesh: Any, fields: dict[str, Any]) -> list[Path]:
    comm, dim = mesh.comm, mesh.topology.dim
    if ":" in path.name:
        raise DualFemError(f"XDMF cannot refer to a file with a colon in its name. Rename {path.name}.")
    functions = []
    for name in [name for name in fields if name in ("displacement", "deflection")]:
        element = ("Lagrange", compat.geometry_degree(mesh), fields[name].ufl_shape or None)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
        points = function.function_space.element.interpolation_points
        function.interpolate(dolfinx.fem.Expression(fields[name], points, comm))
        function.x.scatter_forward()
        functions.append(function)
    centres = Nodes(mesh, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32), degree=0)
    others = {name: field for name, field in fields.items() if name not in ("displacement", "deflection")}
    arrays = {name: values[:, 0] for name, values in _arrays(subject, centres, others).items()}
    domain = subject.domain if mesh is subject.domain.mesh else Domain(mesh)
    for name, values in (arrays | _cell_arrays(subject, mesh)).items():
        functions.append(cell_function(domain, values, name))
    files = [path, path.with_suffix(".h5")]
    for file in files:
        # HDF5 fails badly on a file that it cannot create, so find that out first.
        with replacing(comm, file):
            pass
    with collective(comm, f"Cannot write to {path}"), dolfinx.io.XDMFFile(comm, path, "w") as xdmf:
        xdmf.write_mesh(mesh)
        for function in functions:
            xdmf.write_function(function)
    return files
