"""Patch recovery on a gravity dam, after example 4 of Díez, Ródenas and Zienkiewicz (2007).

The paper gives no dimensions, so this dam is our own: 60 m high on rigid rock, with a vertical wet face and a
curved dry one, x = 6 + 42 (1 - y / 60)^2. It carries its weight and water up to the crest, in plane strain.
Lengths are in m, and stresses in MPa.

No exact solution is known. The table shows the estimate E_est that drives the refinement, and the practical bound

    E_UB^2 = E_est^2 + 2 |e|_L2 |s|_L2.

The stress is singular where the wet face meets the rock, which keeps E_UB well above E_est.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from _recovery_examples import KeptRecovery, parser_for, show, show_table

import dualfem as df

options = parser_for("recovery_dam", __doc__).parse_args()


def width(y):
    return 6 + 42 * (1 - y / 60) ** 2


mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 60)], (4, 10))
mesh.geometry.x[:, 0] *= width(mesh.geometry.x[:, 1])
faces = {
    "rock": lambda x: np.isclose(x[1], 0),
    "wet": lambda x: np.isclose(x[0], 0),
    "dry": lambda x: np.isclose(x[0], width(x[1])),
}
domain = df.second_order(df.Domain(mesh, faces, projections={"dry": lambda x: [width(x[1]), x[1]]}))
problem = df.Elasticity(
    domain,
    df.Isotropic(E=30e3, nu=0.2),
    plane="strain",
    supports=[df.Fixed("rock")],
    loads=[df.BodyForce((0, -0.024)), df.Pressure("wet", lambda x: 0.00981 * (60 - x[1]))],
)
kept = KeptRecovery()
run = df.adapt(problem, 2e-3, estimator=kept, max_steps=2 if options.quick else 30, verbose=False)
show_table(kept.bounds())
show("", run)
df.plot(run, options.output / "stress.png", what="stress", component="yy")
