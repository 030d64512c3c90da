"""Numbers in few digits: a budget, rounded so that it errs on the safe side, and a range of values."""

from collections.abc import Callable, Collection
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

EXACT_DIGITS = 10  # those past it are only the margin that a calibration leaves for rounding


def rounded_up(value: float, digits: int = 4) -> float:
    """Rounds a budget that is spent, so that it claims no more privacy than there is."""
    return _rounded(value, digits, ROUND_CEILING)


def rounded_down(value: float, digits: int = 4) -> float:
    """Rounds a budget that is left, so that it offers no more than there is."""
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float, digits: int, direction: str) -> float:
    return float(Context(prec=digits, rounding=direction).create_decimal(f"{value:.{EXACT_DIGITS}g}"))


def span(values: Collection[float], form: Callable[[float], str]) -> str:
    """The text "LEAST to MOST", or one number if the two read the same."""
    return " to ".join(dict.fromkeys(map(form, (min(values), max(values)))))
