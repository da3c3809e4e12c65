"""Small results that the tests of output share."""

import pytest
from cases import cantilever

import dualfem as df


@pytest.fixture(scope="session")
def run():
    return df.adapt(cantilever(2, 2), tolerance=0.08, verbose=False)


@pytest.fixture(scope="session")
def goal_run():
    goal = df.MeanDisplacement("x1", (0, 1))
    return df.adapt(cantilever(2, 2), tolerance=1e-9, goal=goal, max_steps=2, verbose=False)


@pytest.fixture(scope="session")
def plate_solution():
    supports, loads = [df.Clamped("x0")], [df.DistributedLoad(1.0), df.PointLoad((1, 0.5), 1.0)]
    plate = df.KirchhoffPlate(cantilever(2, 2).domain, df.Isotropic(E=1, nu=0.3), 0.1, supports, loads)
    return df.solve_multifield(plate)
