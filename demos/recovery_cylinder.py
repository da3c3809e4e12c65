"""Patch recovery on a thick cylinder under pressure: example 3 of Díez, Ródenas and Zienkiewicz (2007).

A quarter of the ring between the radii 5 and 20 slides on both axes, and carries the pressure 1000 inside. Lamé's
stresses are

    s_r, s_t = (1000 / 15) (1 -+ 400 / r^2).

The cells are of second order, and refinement puts new nodes on the circles. A polynomial cannot meet the tractions
on a curve exactly; what it misses enters the practical bound E_UB beside the defect s of equilibrium.
"""

from _recovery_examples import KeptRecovery, parser_for, ring, ring_stress, show, show_table

import dualfem as df

options = parser_for("recovery_cylinder", __doc__).parse_args()
problems = [ring(n) for n in ((3, 6) if options.quick else (5, 10, 19, 38))]

estimator = df.PatchRecovery()
estimates = [df.estimate(problem, df.solve_compatible(problem), estimator) for problem in problems]
show("Uniform refinement")
show_table(estimator.sequence(estimates), ring_stress)

kept = KeptRecovery()
run = df.adapt(problems[0], 6e-4, estimator=kept, max_steps=2 if options.quick else 30, verbose=False)
bounds = kept.bounds()
show("", "Adaptive refinement")
show_table(bounds, ring_stress)
show("", bounds[-1])
df.plot(run, options.output / "stress.png", what="stress")
