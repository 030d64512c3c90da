"""Rounding to a few significant digits in one direction, so that a printed budget errs on the safe side."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

EXACT_DIGITS = 10  # those past it are only the margin that a calibration leaves for rounding


def rounded_up(value: float, digits: int = 4) -> float:
    """For what is spent: it claims no more privacy than there is."""
    return _rounded(value, digits, ROUND_CEILING)


def rounded_down(value: float, digits: int = 4) -> float:
    """For what is left."""
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float, digits: int, direction: str) -> float:
    return float(Context(prec=digits, rounding=direction).create_decimal(f"{value:.{EXACT_DIGITS}g}"))
