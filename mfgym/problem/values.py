"""One value as a user gave it, turned into a number, a text or an array; and the size limits."""

import math
import re
import reprlib
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

from mfgym.errors import MfgymError, is_sequence
from mfgym.linalg import Array
from mfgym.problem.record import ProblemRecord

MAX_TEXT_BYTES = 16 * 2**20
MAX_BINARY_BYTES = 256 * 2**20  # on disk, and again once decompressed
MAX_YAML_VALUES = 2_000_000  # with every alias written out
MAX_NESTING = 16
MAX_TYPES = 100
MAX_WARP = 4
MAX_DIMENSION = 1_000  # of the stacked states, the stacked actions and a measurement
MAX_HORIZON = 1_000_000
MAX_ENTRIES = 50_000_000  # in all the arrays given, and in the Riccati matrices of all steps
MAX_MAGNITUDE = 1e100  # keeps a product of three entries finite
MAX_SIMULATION_BYTES = 8 * 2**30

COMMA_ADVICE = (
    "Write decimals with a point (0.5, not 0,5), no thousands separator, and lists in brackets."
)
ENCODING_ADVICE = "The file is in a legacy code page: save it as UTF-8."
_brief = reprlib.Repr()
_brief.maxlevel = 2
_brief.maxlist = 4
_brief.maxstring = 60


def to_array(key: str, value: Any) -> Array:
    """A private, read-only float64 copy of a number or of nested lists of numbers."""
    return frozen(_entries(key, value, shape_of(key, value)))


def to_number(key: str, value: Any, expected: str = "a number") -> float:
    """A finite real number. True and "1" are not numbers."""
    value = unwrap(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        refuse(key, expected, value, _advice_on_text(value) if isinstance(value, str) else "")
    if not abs(value) <= MAX_MAGNITUDE:  # type: ignore[operator]
        advice = f"NaN, infinity and sizes above {MAX_MAGNITUDE:g} are not allowed."
        refuse(key, "a finite number", value, advice)
    return float(value)


def to_count(key: str, value: Any, expected: str = "a whole number of at least 1") -> int:
    """A positive whole number; 30.0 counts as 30."""
    value = unwrap(value)
    number = to_number(key, value, expected)
    if number < 1 or not number.is_integer():
        refuse(key, expected, value)
    return int(value) if isinstance(value, Integral) else int(number)


def to_text(key: str, value: Any) -> str:
    """A line of text."""
    value = unwrap(value)
    if not isinstance(value, str) or not value.strip():
        refuse(key, "some text in quotes", value)
    if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffd]", value):
        advice = ENCODING_ADVICE if "\ufffd" in value else "Remove the control characters."
        refuse(key, "one line of readable text", value, advice)
    return str(value)


def plain_value(text: str) -> Any:
    """Unquoted text as a decimal number or None where it spells one, and otherwise as it is."""
    if re.fullmatch(r"[-+]?[0-9]{1,400}(_[0-9]{3}){0,100}", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
        return float(text)
    if text.lower() in (".inf", "+.inf", "-.inf", ".nan"):
        return float(text.replace(".", ""))
    return None if text.lower() in ("null", "~") else text


def at(array: Array, t: Any, xp: Any = np) -> Array:
    """Step `t` of an array whose leading axis is time. Its last entry serves all later steps.

    `t` may be an array of steps, unless there is only one entry, which then serves them all.
    `xp` is NumPy, or JAX's for a `t` that is traced.
    """
    last = len(array) - 1
    if last and not isinstance(t, int | np.integer):
        return xp.asarray(array)[xp.minimum(t, last)]
    step = array[min(t, last) if last else 0]
    return step if xp is np else xp.asarray(step)


def frozen(values: Any) -> Array:
    """A read-only C-ordered float64 copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.setflags(write=False)
    return array


def unwrap(value: Any) -> Any:
    """A NumPy scalar, or an array with no axis, as the Python value it holds."""
    return value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value


def is_list(value: Any) -> bool:
    """Whether `value` has an axis."""
    return is_sequence(value) or (isinstance(value, np.ndarray) and value.ndim > 0)


def shape_of(key: str, value: Any) -> tuple[int, ...]:
    """The shape that `value` claims by its first entries, found without copying it."""
    shape: tuple[int, ...] = ()
    while is_sequence(value) and len(shape) <= 3:
        shape += (len(value),)
        value = value[0] if value else None
    if hasattr(value, "__array__"):
        shape += tuple(np.shape(value))
    if len(shape) > 3:
        raise MfgymError(f"{key}: has more than 3 axes. The most is a list of matrices.")
    if 0 in shape:
        raise MfgymError(f"{key}: is empty. Give it entries, or leave the key out.")
    if math.prod(shape) > MAX_ENTRIES:
        raise MfgymError(f"{key}: has shape {shape}; the limit is {MAX_ENTRIES:,} numbers.")
    return shape


def refuse(key: str, expected: str, value: Any, advice: str = "") -> NoReturn:
    """Raise the standard error message about one value."""
    too_long = isinstance(value, int) and value.bit_length() > 1000  # repr() itself refuses these
    got = "a number of over 300 digits" if too_long else " ".join(_brief.repr(value).split("\n"))
    raise MfgymError(f"{key}: expected {expected}, got {got}. {advice}".rstrip())


def check_bytes(what: str, size: int, limit: int) -> None:
    """Refuse a file, or its decompressed contents, of more than `limit` bytes."""
    if size > limit:
        advice = " Put large arrays in an .npz file." if limit < MAX_BINARY_BYTES else ""
        raise MfgymError(f"{what} is larger than the limit of {limit // 2**20} MiB.{advice}")


def check_problem_size(steps: int, n_types: int, dx: int, du: int, dy: int) -> None:
    """Refuse dimensions whose solution would not fit in memory."""
    widths = {"state": n_types * dx, "action": n_types * du, "measurement": dy}
    for what, width in widths.items():
        if width > MAX_DIMENSION:
            raise MfgymError(
                f"The {what} has {width:,} components over all types; the limit is "
                f"{MAX_DIMENSION:,}. Describe one agent, not the whole population."
            )
    widest = max(widths.values())
    if steps * widest**2 > MAX_ENTRIES:
        raise MfgymError(
            f"horizon: {steps:,} steps of {widest} x {widest} matrices exceed the limit of "
            f'{MAX_ENTRIES:,} numbers. Shorten the horizon, or use horizon = "inf".'
        )


def check_simulation_size(problem: ProblemRecord, num_envs: int) -> None:
    """Refuse a simulation of `num_envs` populations that would not fit in memory."""
    # States, actions and measurements with temporaries, and an observation of every type's mean.
    floats = 4 * problem.dx + 2 * (problem.du + problem.dy) + problem.n_types * (problem.dx + 1)
    needed = 8 * floats * problem.n_agents * int(num_envs)
    if needed > MAX_SIMULATION_BYTES:
        raise MfgymError(
            f"Simulating n_agents = {problem.n_agents:,} with num_envs = {num_envs:,} needs about "
            f"{needed // 2**30:,} GiB of memory; the limit is {MAX_SIMULATION_BYTES // 2**30} GiB. "
            f"Keep n_agents times num_envs below {MAX_SIMULATION_BYTES // (8 * floats):,}. "
            "solve() takes any n_agents."
        )


def _entries(key: str, value: Any, shape: tuple[int, ...]) -> Any:
    """`value` as floats in exactly `shape`; an error gives the position of the bad entry."""
    if hasattr(value, "__array__"):
        if np.ma.is_masked(value):
            raise MfgymError(f"{key}: has masked entries. Fill them in.")
        value = np.asarray(value)
        if value.dtype.kind in "iuf" and value.shape == shape:
            floats = np.asarray(value, dtype=np.float64)
            if (np.abs(floats) <= MAX_MAGNITUDE).all():
                return floats
    if not shape and not is_list(value):
        return to_number(key, value)
    if not shape or not is_list(value) or len(value) != shape[0]:
        expected = f"a list of {shape[0]}" if shape else "a number"
        advice = "The array is ragged: all rows must be equally long."
        refuse(key, f"{expected} like the first", value, advice)
    return [_entries(f"{key}[{i}]", entry, shape[1:]) for i, entry in enumerate(value)]


def _advice_on_text(text: str) -> str:
    if re.fullmatch(r"\s*[-+]?[\d.]+,[\d.,]+([eE][-+]?\d+)?\s*", text[:80]):
        return COMMA_ADVICE
    if isinstance(plain_value(text.strip()), int | float):
        return "Remove the quotes."
    if not text.isascii():
        return "It has a character outside ASCII, such as a typographic minus or space: retype it."
    return "Write plain numbers, without units or formulas, and a matrix as [[1, 2], [3, 4]]."
