"""Guaranteed error bounds and adaptivity for linear elasticity in FEniCSx."""

import importlib
from typing import Any

from dualfem.backend import startup

__version__ = "0.1.0"

startup.prepare()

_HOMES = {
    "backend.errors": "DualFemError DualFemWarning SolverError",
    "mesh.domain": "Domain",
    "mesh.read": "read_mesh",
    "mesh.refine": "refine",
    "model.materials": "Isotropic Orthotropic Anisotropic",
    "model.supports": "Fixed Sliding",
    "model.loads": "Traction Pressure BodyForce InitialStrain",
    "model.elasticity": "Elasticity",
    "model.plate": "KirchhoffPlate Clamped SimplySupported Symmetric DistributedLoad EdgeLoad PointLoad",
    "compatible.solve": "solve_compatible",
    "equilibrium.solve": "solve_equilibrium",
    "equilibrium.defects": "check_equilibrium",
    "equilibrium.spurious": "spurious_modes",
    "multifield.solve": "solve_multifield",
    "estimators.protocol": "Estimate Estimator",
    "estimators.estimate": "estimate",
    "estimators.dual": "analyse certify DualBound Interval",
    "estimators.form": "FormEstimator",
    "estimators.residual": "Residual",
    "estimators.patch_recovery": "PatchRecovery",
    "estimators.multifield": "Multifield",
    "estimators.displacement_recovery": "DisplacementRecovery",
    "estimators.compatibility_defaults": "CompatibilityDefaults",
    "estimators.smoothing": "SmoothedStress SmoothedStrain",
    "estimators.improved": "improved_estimate",
    "goals.bound": "bound",
    "goals.quantities": "MeanDisplacement MeanRotation MeanStress Reaction ReactionMoment SectionForce "
    "SectionMoment Functional",
    "adaptivity.loop": "adapt",
    "adaptivity.corners": "singular_corners",
    "output.pictures": "plot",
    "output.convergence": "plot_convergence",
    "output.paraview": "write_results",
    "output.history": "write_history",
    "output.report": "write_report",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"dualfem.{_MODULES[name]}"), name)
