"""How numbers are worded, in the terminal, in tables and on pages alike."""

import math


def number(value: float) -> str:
    """A cost to four significant digits, or in words where it has none."""
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinite"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def percent(fraction: float, digits: int = 2) -> str:
    """A finite fraction as a percentage, with at least this many significant digits."""
    value = 100 * fraction
    is_whole = 10 ** (digits - 1) <= abs(value) < 1e8
    return f"{value:,.0f}%" if is_whole else f"{value:.{digits}g}%"
