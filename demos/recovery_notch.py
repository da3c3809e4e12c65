"""Patch recovery at a notch: example 2 of Díez, Ródenas and Zienkiewicz (2007).

An L-shaped body carries the tractions of the notch's first symmetric mode, whose stress grows as r^(-0.456).
Refinement by the estimate E_est restores the optimal rate, and the effectivity theta tends to 1. The defect s of
equilibrium grows as the cells at the notch shrink, so the practical bound

    E_UB^2 = E_est^2 + 2 |e|_L2 |s|_L2

is of no use here, as the paper found. The guaranteed bound of `certify` stays sharp on the same mesh.
"""

from _recovery_examples import KeptRecovery, norm, notch, notch_stress, parser_for, show, show_table

import dualfem as df

options = parser_for("recovery_notch", __doc__).parse_args()
kept = KeptRecovery()
run = df.adapt(notch(1), 1.5e-3, estimator=kept, max_steps=3 if options.quick else 30, verbose=False)
show_table(kept.bounds(), notch_stress)

certified = df.certify(run.final.problem, run.final.solution.displacement)
show(
    f"The dual bound on the last mesh has theta = {certified.error / norm(run.final.true_errors(notch_stress)):.4f}"
)
df.plot(run, options.output / "mesh.png", what="mesh")
