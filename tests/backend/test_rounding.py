import numpy as np

from dualfem.backend import rounding


def test_printed_bounds_are_still_bounds():
    rng = np.random.default_rng(0)
    for centre, width in rng.standard_normal((500, 2)) * 10.0 ** rng.integers(-12, 12, (500, 2)):
        lower, upper = centre - abs(width), centre + abs(width)
        printed = [float(end) for end in rounding.interval(lower, upper)]
        assert printed[0] <= lower and upper <= printed[1]
        assert printed[1] - printed[0] <= 1.03 * (upper - lower) + 3e-14 * abs(centre)
        assert abs(width) <= float(rounding.above(abs(width))) <= 1.01 * abs(width)
    assert rounding.interval(0, 0) == ("0", "0") and rounding.interval(1, np.inf) == ("1", "inf")
