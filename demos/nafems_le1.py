"""NAFEMS LE1, the elliptic membrane: a stress at a point of a curved boundary.

A quarter of the plate between the ellipses 2 x 1 m and 3.25 x 2.75 m is 0.1 m thick, with E = 210 GPa and nu = 0.3.
It is pulled outwards by 10 MPa on its outer edge. The published stress at D = (2, 0) is

    s_yy = 92.7 MPa.

The mesh starts with 16 second-order triangles, and refinement puts new nodes on the ellipses. Patch recovery drives
it, and gives the stress at D. That value is an estimate: no bound exists for a stress at a point.
"""

from mpi4py import MPI

import numpy as np
from _recovery_examples import elliptic_membrane, parser_for, show

import dualfem as df

parser = parser_for("nafems_le1", __doc__)
parser.add_argument("--tolerance", type=float, default=1e-3, help="the relative error in the energy norm")
options = parser.parse_args()

problem = elliptic_membrane()
run = df.adapt(problem, options.tolerance, estimator=df.PatchRecovery(), max_steps=2 if options.quick else 30)

stress = run.final.stress
at_d = np.isclose(stress.function_space.tabulate_dof_coordinates(), (2, 0, 0), atol=1e-9).all(axis=1)
value = np.concatenate(MPI.COMM_WORLD.allgather(stress.x.array.reshape(-1, 2, 2)[at_d, 1, 1])).mean()
show(f"s_yy at D is {value:.2f} MPa, {100 * (value / 92.7 - 1):+.2f}% from the published 92.7 MPa.")
df.plot(run, options.output / "stress.png", what="stress", component="yy")
