"""Adapt with your own estimator: the jumps of traction between cells, h / (24 p) |[s n]|^2 in the energy norm."""

import argparse
from pathlib import Path

import ufl

import dualfem as df


def traction_jumps(problem, uh, w):
    """The squared indicators, as a form in the DG0 test function w."""
    mesh, material = problem.domain.mesh, problem.material
    jump = ufl.jump(problem.stress(uh), ufl.FacetNormal(mesh))
    weight = ufl.avg(ufl.CellDiameter(mesh)) / (24 * uh.ufl_element().degree) * (1 + material.nu) / material.E
    return problem.thickness * weight * ufl.inner(jump, jump) * ufl.avg(w) * ufl.dS


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="stop at an estimate of 3%%, not 0.5%%")
tolerance = 0.03 if parser.parse_args().quick else 0.005

domain = df.read_mesh(Path(__file__).parent / "meshes" / "bracket.msh")
problem = df.Elasticity(domain, df.Isotropic(210e3, 0.3), "stress", 8, [df.Fixed("wall")], [df.Pressure("pin", 30)])
run = df.adapt(problem, tolerance, estimator=df.FormEstimator(traction_jumps))
bound = df.certify(run.final.problem, run.final.solution.displacement)
if domain.comm.rank == 0:
    print(f"The guaranteed bound on the same mesh is {bound.error_bound / run.final.error:.2f} times the estimate.")
