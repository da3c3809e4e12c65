"""Bounds as text. They are rounded outwards, so that they hold as they are printed."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import numpy as np


def above(value: float, digits: int = 3) -> str:
    """`value` rounded up to `digits` significant digits."""
    return _rounded(value, digits, ROUND_CEILING)


def interval(lower: float, upper: float) -> tuple[str, str]:
    """The ends of an interval rounded outwards, with enough digits to tell them apart."""
    with np.errstate(all="ignore"):
        common = np.log10(np.float64(max(abs(lower), abs(upper))) / (upper - lower))
    digits = int(np.clip(np.nan_to_num(common) + 4, 4, 15))
    return _rounded(lower, digits, ROUND_FLOOR), _rounded(upper, digits, ROUND_CEILING)


def bracketed(lower: float, upper: float) -> str:
    """`interval` as "[lower, upper]"."""
    return f"[{', '.join(interval(lower, upper))}]"


def _rounded(value: float, digits: int, rounding: str) -> str:
    rounded = Context(prec=digits, rounding=rounding).plus(Decimal(repr(float(value))))
    return f"{float(rounded):.{max(digits, 6)}g}"
