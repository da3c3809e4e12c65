"""Patch recovery on a square with a cubic displacement: example 1 of Díez, Ródenas and Zienkiewicz (2007).

The stress is a quadratic polynomial, and its tractions load the whole boundary. On each vertex patch a quadratic
stress is fitted to that of six-node triangles, in equilibrium with the loads. Blending the fits leaves a defect s
of equilibrium, so that the error e obeys

    |e|^2 <= E_est^2 + 2 |e|_L2 |s|_L2.

The practical bound E_UB takes |e|_L2 from the sequence of meshes. The eigenvalue bound uses
|e|_L2 <= |e| / sqrt(lambda_min), and is far looser. The effectivity theta is an estimate over the true error.
"""

from _recovery_examples import KeptRecovery, cubic_stress, norm, parser_for, show, show_table, square

import dualfem as df

options = parser_for("recovery_square", __doc__).parse_args()
problems = [square(n) for n in ((3, 6) if options.quick else (6, 12, 24, 48))]
solutions = [df.solve_compatible(problem) for problem in problems]

estimator = df.PatchRecovery()
bounds = estimator.sequence([df.estimate(each.problem, each, estimator) for each in solutions])
show("Uniform refinement")
show_table(bounds, cubic_stress)

show("", "The eigenvalue bound", f"{'unknowns':>9}{'lambda_min':>12}{'theta':>12}{'by Eq. 29':>12}")
for solution in solutions:
    result = df.estimate(solution.problem, solution, df.PatchRecovery(bound="eigenvalue"))
    true = norm(result.true_errors(cubic_stress))
    row = result.min_eigenvalue, result.error / true, result.published_bound / true
    show(f"{solution.num_dofs:9}" + "".join(f"{value:12.5g}" for value in row))

kept = KeptRecovery()
df.adapt(problems[0], 3e-4, estimator=kept, max_steps=2 if options.quick else 30, verbose=False)
show("", "Adaptive refinement")
show_table(kept.bounds(), cubic_stress)
df.plot(bounds[1], options.output / "stress.png", what="stress")
