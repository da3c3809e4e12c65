"""Adapt an equilibrium solution by the two procedures of Pereira and Almeida (2001), and print their Table 3.

  a) linear macro-elements, with the bound eps = |s_e - s(u)| from a quadratic u that is recovered from s_e;
  b) quadratic primitive elements, with the estimate eps from the compatibility defaults of s_e.

The unit square is clamped at x = 0 and carries a unit load on y = 1. It is a substitute for the paper's cantilever,
whose data are not known, so the figures are alike but not equal. With its exact strain energy U,

  |e|^2 = 2 (U_e - U),   eta = |e| / sqrt(2 U),   theta = eps / |e|.

The improved estimate divides eps by the theta that two successive meshes would have in common. It is no bound.
"""

import argparse

from mpi4py import MPI

import dolfinx
import numpy as np

import dualfem as df

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--quick", action="store_true", help="two meshes for each procedure")
options = parser.parse_args()

ENERGY = 0.9857224559
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
domain = df.Domain(mesh, {"wall": lambda x: np.isclose(x[0], 0), "top": lambda x: np.isclose(x[1], 1)})
supports, loads = [df.Fixed("wall")], [df.Traction("top", (0, -1))]
cantilever = df.Elasticity(domain, df.Isotropic(E=1, nu=0.3), plane="stress", supports=supports, loads=loads)

for name, degree, estimator in [
    ("a)", 1, df.DisplacementRecovery(element="macro")),
    ("b)", 2, df.CompatibilityDefaults(element="primitive")),
]:
    results = [df.estimate(cantilever, estimator.solve(cantilever, degree), estimator)]
    for _ in range(1 if options.quick else 4):  # Three refinements lie between two rows.
        run = df.adapt(results[-1].problem, 1e-6, degree, estimator=estimator, max_steps=4, verbose=False)
        results.append(run.final)

    lines = [f"Procedure {name}", f"{'cells':>7}{'eta':>11}{'theta':>11}{'improved':>11}"]
    for result, previous in zip(results, [None, *results], strict=False):
        error = np.sqrt(2 * (result.solution.strain_energy - ENERGY))
        row = [error / np.sqrt(2 * ENERGY), result.error / error]
        row += [df.improved_estimate(result, previous).error / error] if previous else []
        lines.append(f"{result.problem.domain.num_cells:7d}" + "".join(f"{value:11.6f}" for value in row))
    if mesh.comm.rank == 0:
        print("\n".join(lines))
