"""Find a problem's dimensions, and bring each array to its full shape."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mfgym.errors import MfgymError
from mfgym.linalg import FLOAT32_ROUNDING, ROUNDING, Array, is_from_float32, without_rounding
from mfgym.problem.keys import Keys
from mfgym.problem.record import ARRAYS

# The keys with one of these axes act on one vector, so they agree in its width.
_AGREEING = {axis: [key for key in ARRAYS if axis in ARRAYS[key].axes] for axis in "ZV"}
_COMMON = [key for key, spec in ARRAYS.items() if spec.covariance and spec.shared]
_NOUNS = {"x": "state", "u": "action", "y": "measurement"}


@dataclass(frozen=True)
class Sizes:
    """The length of each axis letter, and the key that fixed it."""

    length: dict[str, int]
    source: dict[str, str]
    n_types: int
    horizon: int | str
    stacked: str  # those of the axes Z and V that stack the types' means


def find_sizes(keys: Keys) -> Sizes:
    """Read dx, du and dy off the first arrays that show them. Numbers alone mean 1."""
    n_types = len(keys.get("types", [{}]))
    length: dict[str, int] = {}
    source: dict[str, str] = {}
    # A number for B or Cx is a multiple of the identity, which ties du or dy to dx.
    tied = set() if any(key == "Cx" for key, _, _ in _given_arrays(keys)) else {"y"}
    for key, label, array in _given_arrays(keys):
        _check_axes(key, label, array, keys["horizon"])
        spec = ARRAYS[key]
        if array.ndim:
            shape = array.shape[-len(spec.axes) :]
            for axis, letter, size in zip(spec.axes, spec.letters, shape, strict=True):
                # A width that may or may not be stacked over the types fixes nothing.
                if (axis.islower() or n_types == 1) and letter not in length:
                    length[letter], source[letter] = size, label
        elif key in ("B", "Cx"):
            tied.update(spec.axes)
    origin = next((axis for axis in "xuy" if axis in length and axis in {"x", *tied}), None)
    if origin is None and (found := _size_from_common_noise(keys, n_types)):
        origin = "x"
        length["x"], source["x"] = found
    for axis in "xuy":
        if axis not in length:
            length[axis] = length[origin] if origin else 1
            source[axis] = source[origin] if origin else "A being a number"
    stacked = "".join(
        axis
        for key, _, array in _given_arrays(keys)
        for axis, letter, size in zip(
            ARRAYS[key].axes[::-1], ARRAYS[key].letters[::-1], array.shape[::-1], strict=False
        )
        if axis in _AGREEING and n_types > 1 and size == n_types * length[letter]
    )
    return Sizes(length, source, n_types, keys["horizon"], stacked)


def full_shape(key: str, label: str, given: Array | None, sizes: Sizes) -> Array:
    """The array at full size, with a time axis (of length 1 if constant) where it may vary."""
    spec = ARRAYS[key]
    allowed = _allowed_shapes(key, sizes)
    shape = allowed[0]
    array = np.array(0.0) if given is None else given
    if array.ndim:
        if array.shape[-len(shape) :] not in allowed:
            flat = len(shape) == 1 and array.shape == (sizes.horizon,) and spec.per_step
            advice = (
                "Write a schedule as one vector for each step: [[a], [b], ...]." if flat else ""
            )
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
        from_float32 = is_from_float32(steps)
        semidefinite = spec.covariance or (key == "Q" and sizes.horizon == "inf")
        steps = _symmetric(label, steps, FLOAT32_ROUNDING if from_float32 else ROUNDING)
        steps = without_rounding(steps, from_float32, semidefinite)
    return (steps if spec.per_step else steps[0]) + 0.0  # adding 0.0 turns -0.0 into 0.0


def on_type_means(key: str, array: Array, shares: Array, sizes: Sizes) -> Array:
    """Rewrite an array that acts on the population's mean to act on the stacked type means."""
    spec = ARRAYS[key]
    if sizes.n_types == 1 or spec.covariance:
        return array
    axes = "xX" if key == "S" else spec.axes
    lengths = zip(axes, spec.letters, array.shape[-len(axes) :], strict=True)
    narrow = [axis.isupper() and size == sizes.length[letter] for axis, letter, size in lengths]
    if len(axes) == 1:  # a target, which holds for every type
        return np.tile(array, sizes.n_types if narrow[0] else 1)
    # The population's mean is kron(shares, I) times the stacked means.
    weights = np.outer(*(shares if is_narrow else np.ones(1) for is_narrow in narrow))
    return np.asarray(np.kron(weights, array), dtype=np.float64)


def _given_arrays(keys: Keys) -> Iterator[tuple[str, str, Array]]:
    """Key, name for messages and value of each array given, A and B first."""
    tables = {"": keys} | {f"types[{k}].": t for k, t in enumerate(keys.get("types", []))}
    for key in ARRAYS:
        for where, table in tables.items():
            if key in table:
                yield key, where + key, table[key]


def _check_axes(key: str, label: str, array: Array, horizon: int | str) -> None:
    spec = ARRAYS[key]
    rank = len(spec.axes)
    noun = "matrix" if rank == 2 else "vector"
    if array.ndim == 1 and rank == 2:
        meanings = "a diagonal, a row, a column"
        fix = "Write a matrix as a list of rows, [[a, 0], [0, b]] or [[a], [b]]"
        if spec.per_step:
            meanings += " or a schedule"
            fix += ", or a schedule as one matrix for each step, [[[a]], [[b]]]"
        raise MfgymError(f"{label}: a flat list is ambiguous: it could be {meanings}. {fix}.")
    if array.ndim <= rank:
        return
    if array.ndim > rank + 1 or not spec.per_step:
        more = ", or one for each step" if spec.per_step else " (it cannot vary in time)"
        raise MfgymError(f"{label}: expected a number or a {noun}{more}, got shape {array.shape}.")
    if len(array) != horizon:
        wanted = "one constant" if horizon == "inf" else f"{horizon} of them, or one constant"
        form = "matrix" if rank == 2 else "vector as a flat list"
        raise MfgymError(
            f"{label}: shape {array.shape} is a schedule of {len(array)} steps with a {noun} "
            f"each, but horizon is {horizon}. Give {wanted} {form}."
        )


def _size_from_common_noise(keys: Keys, n_types: int) -> tuple[int, str] | None:
    """dx and its source, if only a common covariance is written out. It may be for each type."""
    key = next((key for key in _COMMON if key in keys and keys[key].ndim), None)
    if key is None:
        return None
    if "state_labels" in keys:
        return len(keys["state_labels"]), "state_labels"
    if len(keys[key]) % n_types == 0:
        warnings.warn(
            f"{key} is the only matrix that is written out, so its {len(keys[key])} rows are read "
            "as the state's components. If they are for the types, write A out, or give "
            "state_labels.",
            stacklevel=5,
        )
    return len(keys[key]), key


def _allowed_shapes(key: str, sizes: Sizes) -> list[tuple[int, ...]]:
    """The shapes of one step's value. A number takes the first."""
    spec = ARRAYS[key]

    def shape(stacked: str) -> tuple[int, ...]:
        return tuple(
            sizes.length[letter] * (sizes.n_types if axis in stacked else 1)
            for axis, letter in zip(spec.axes, spec.letters, strict=True)
        )

    return list(dict.fromkeys([shape(sizes.stacked), shape(sizes.stacked + "XU")]))


def _shape_error(key: str, label: str, got: str, sizes: Sizes, advice: str = "") -> MfgymError:
    reasons = [
        f"the {_NOUNS[axis]} has {sizes.length[axis]} component(s), from {sizes.source[axis]}"
        for axis in dict.fromkeys(ARRAYS[key].letters)
    ]
    for axis in sorted(set(sizes.stacked) & set(ARRAYS[key].axes)):
        reasons.append(f"{', '.join(_AGREEING[axis])} agree in width")
    expected = " or ".join(map(str, _allowed_shapes(key, sizes)))
    message = f"{label}: expected shape {expected}, got {got}: {'; '.join(reasons)}. {advice}"
    return MfgymError(message.rstrip())


def _symmetric(label: str, steps: Array, rounding: float) -> Array:
    gap = np.abs(steps - steps.swapaxes(1, 2))
    excess = gap - rounding * np.abs(steps).max(axis=(1, 2), keepdims=True)
    if (excess > 0).any():
        t, i, j = np.unravel_index(excess.argmax(), excess.shape)
        when = f" at step {t}" if len(steps) > 1 else ""
        raise MfgymError(
            f"{label}: must be symmetric, but{when} entry [{i}][{j}] is {steps[t, i, j]} and "
            f"[{j}][{i}] is {steps[t, j, i]}. Make them equal."
        )
    return (steps + steps.swapaxes(1, 2)) / 2
