"""Find a problem's dimensions, and bring each array to its full shape."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mfgym.errors import MfgymError
from mfgym.problem.keys import Keys
from mfgym.problem.rounding import FLOAT32_ROUNDING, ROUNDING, is_from_float32, without_rounding
from mfgym.problem.schema import ARRAYS
from mfgym.problem.values import Array

TRACKING = ("P", "P_final", "z_ref")  # these act on one vector, so they agree in width
_NOUNS = {"x": "state", "u": "action", "y": "reading"}


@dataclass(frozen=True)
class Sizes:
    """The length of each axis letter, and the key that fixed it."""

    length: dict[str, int]
    source: dict[str, str]
    n_types: int
    horizon: int | str
    stacked_tracking: bool


def _given_arrays(keys: Keys) -> Iterator[tuple[str, str, Array]]:
    """Key, name for messages and value of each array given, A and B first."""
    tables = {"": keys} | {f"types[{k}].": t for k, t in enumerate(keys.get("types", []))}
    for key in ARRAYS:
        for where, table in tables.items():
            if key in table:
                yield key, where + key, table[key]


def _check_axes(key: str, label: str, array: Array, horizon: int | str) -> None:
    spec = ARRAYS[key]
    rank, noun = len(spec.axes), "matrix" if len(spec.axes) == 2 else "vector"
    if array.ndim == 1 and rank == 2:
        schedule = ", or a schedule as one matrix for each step, [[[a]], [[b]]]" * spec.per_step
        raise MfgymError(
            f"{label}: a flat list is ambiguous: it could be a diagonal, a row, a column"
            f"{' or a schedule' * spec.per_step}. Write a matrix as a list of rows, "
            f"[[a, 0], [0, b]] or [[a], [b]]{schedule}."
        )
    if array.ndim <= rank:
        return
    if array.ndim > rank + 1 or not spec.per_step:
        expected = f"a number or a {noun}" + (
            ", or one for each step" if spec.per_step else " (it cannot vary in time)"
        )
        raise MfgymError(f"{label}: expected {expected}, got shape {array.shape}.")
    if len(array) != horizon:
        wanted = "one constant" if horizon == "inf" else f"{horizon} of them, or one constant"
        raise MfgymError(
            f"{label}: shape {array.shape} is a schedule of {len(array)} steps with a {noun} "
            f"each, but horizon is {horizon}. Give {wanted} {noun}"
            f"{' as a flat list' * (rank == 1)}."
        )


def find_sizes(keys: Keys) -> Sizes:
    """Read dx, du and dy off the first arrays that show them. Numbers alone mean 1."""
    n_types = len(keys.get("types", [{}]))
    length: dict[str, int] = {}
    source: dict[str, str] = {}
    square = [] if "Cx" in {key for key, _, _ in _given_arrays(keys)} else ["yx"]
    for key, label, array in _given_arrays(keys):
        _check_axes(key, label, array, keys["horizon"])
        axes = ARRAYS[key].axes
        if array.ndim:
            for axis, size in zip(axes, array.shape[-len(axes) :], strict=True):
                # A width that may or may not be stacked over the types fixes nothing.
                if (axis.islower() or n_types == 1) and axis.lower() not in length:
                    length[axis.lower()], source[axis.lower()] = size, label
        elif key in ("B", "Cx"):
            square.append(axes)
    # A number for B or Cx is a multiple of the identity, which ties du or dy to dx.
    tied = [axis for axis in "uy" if any(axis in axes for axes in square)]
    origin = next((axis for axis in ("x", *tied) if axis in length), None)
    for axis in "xuy":
        if axis not in length:
            length[axis] = length[origin] if origin else 1
            source[axis] = source[origin] if origin else "A being a number"
    stacked = n_types > 1 and any(
        keys[key].shape[-1:] == (n_types * length["x"],) for key in TRACKING if key in keys
    )
    return Sizes(length, source, n_types, keys["horizon"], stacked)


def _allowed_shapes(key: str, sizes: Sizes) -> list[tuple[int, ...]]:
    """The shapes of one step's value. A number takes the first."""
    axes = ARRAYS[key].axes
    narrow = tuple(sizes.length[axis.lower()] for axis in axes)
    wide = tuple(n * sizes.n_types if a.isupper() else n for a, n in zip(axes, narrow, strict=True))
    if key in TRACKING and sizes.stacked_tracking:
        return [wide]
    return list(dict.fromkeys([narrow, wide]))


def _shape_error(key: str, label: str, got: str, sizes: Sizes, advice: str = "") -> MfgymError:
    reasons = [
        f"the {_NOUNS[axis]} has {sizes.length[axis]} component(s), from {sizes.source[axis]}"
        for axis in dict.fromkeys(ARRAYS[key].axes.lower())
    ]
    if key in TRACKING and sizes.stacked_tracking:
        reasons.append("P, P_final and z_ref agree in width")
    expected = " or ".join(map(str, _allowed_shapes(key, sizes)))
    message = f"{label}: expected shape {expected}, got {got}: {'; '.join(reasons)}. {advice}"
    return MfgymError(message.rstrip())


def _symmetric(label: str, steps: Array, rounding: float) -> Array:
    gap = np.abs(steps - steps.swapaxes(1, 2))
    excess = gap - rounding * np.abs(steps).max(axis=(1, 2), keepdims=True)
    if (excess > 0).any():
        t, i, j = np.unravel_index(excess.argmax(), excess.shape)
        raise MfgymError(
            f"{label}: must be symmetric, but{f' at step {t}' * (len(steps) > 1)} entry "
            f"[{i}][{j}] is {steps[t, i, j]} and [{j}][{i}] is {steps[t, j, i]}. Make them equal."
        )
    return (steps + steps.swapaxes(1, 2)) / 2


def full_shape(key: str, label: str, given: Array | None, sizes: Sizes) -> Array:
    """The array at full size, with a time axis (of length 1 if constant) where it may vary."""
    spec, allowed = ARRAYS[key], _allowed_shapes(key, sizes)
    shape = allowed[0]
    array = np.array(0.0) if given is None else given
    if array.ndim:
        if array.shape[-len(shape) :] not in allowed:
            flat = len(shape) == 1 and array.shape == (sizes.horizon,) and spec.per_step
            advice = "Write a schedule as one vector for each step: [[a], [b], ...]." * flat
            raise _shape_error(key, label, str(array.shape), sizes, advice)
    elif len(shape) == 1 or array == 0:
        array = np.full(shape, array)
    elif shape[0] == shape[1]:
        array = array * np.eye(shape[0])
    else:
        advice = "A number is a multiple of the identity, which is square: write the matrix out."
        raise _shape_error(key, label, "a number", sizes, advice)
    steps = array if array.ndim > len(shape) else array[None]
    if (steps == steps[0]).all():
        steps = steps[:1]
    if spec.symmetric:
        coarse = is_from_float32(steps)
        steps = _symmetric(label, steps, FLOAT32_ROUNDING if coarse else ROUNDING)
        steps = without_rounding(steps, coarse, spec.semidefinite)
    return (steps if spec.per_step else steps[0]) + 0.0  # adding 0.0 turns -0.0 into 0.0


def on_type_means(key: str, array: Array, shares: Array, sizes: Sizes) -> Array:
    """Rewrite an array that acts on the population's mean to act on the stacked type means."""
    axes = "xX" if key == "S" else ARRAYS[key].axes
    width = sizes.length[axes[-1].lower()]
    if axes[-1].islower() or sizes.n_types == 1 or array.shape[-1] != width:
        return array
    if key == "z_ref":
        return np.tile(array, sizes.n_types)
    # The population's mean is kron(shares, I) times the stacked means.
    weights = np.outer(shares, shares) if axes[0].isupper() else shares[None]
    return np.asarray(np.kron(weights, array), dtype=np.float64)
