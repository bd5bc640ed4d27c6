"""Euler discretisation: from the keys of a continuous-time problem to those of one step."""

import math
import warnings
from typing import Any

import numpy as np

from mfgym.errors import MfgymError
from mfgym.linalg import (
    FLOAT32_ROUNDING,
    STABILITY_MARGIN,
    Array,
    is_from_float32,
    poles_of,
    transposed,
    without_rounding,
)
from mfgym.problem.keys import Keys, tidy
from mfgym.problem.record import ARRAYS, ProblemRecord
from mfgym.problem.split import mean_field_problem
from mfgym.problem.values import refuse, to_count, to_number

_UNDAMPED = 1e-9  # a damping ratio that rounding explains
_INTEGER_TOLERANCE = 2e-7  # relative, of duration / dt; dt may be a float32


def discretise(keys: Keys, dt: Any, duration: Any, steps: Any, discount_rate: Any) -> Keys:
    dt = to_number("dt", dt)
    rate = to_number("discount_rate", discount_rate)
    if dt <= 0:
        refuse("dt", "a time step above 0", dt)
    if rate < 0:
        refuse("discount_rate", "a rate of at least 0", rate)
    keys = tidy(keys)
    if "discount" in keys:
        raise MfgymError("discount: in continuous time, give discount_rate, for each unit of time.")
    given = [each for each in (duration, steps, keys.get("horizon")) if each is not None]
    if len(given) != 1 or keys.get("horizon", "inf") != "inf":
        raise MfgymError(
            "horizon: it could mean a time or a number of steps. Give either duration, which may "
            'be "inf", or steps.'
        )
    is_count = steps is not None and steps not in ("inf", math.inf)
    horizon = to_count("steps", steps) if is_count else _steps_in(given[0], dt)
    for table in (keys, *keys.get("types", [])):
        for key in table.keys() & ARRAYS.keys():
            table[key] = _without_float32_rounding(key, table[key]) * dt ** ARRAYS[key].dt_power
        A = table.get("A")
        if A is not None and A.ndim != 1:  # a flat list is refused later
            table["A"] = A + (np.eye(*A.shape[-2:]) if A.ndim else 1)
    return {
        "time_label": f"step of {dt:g}",
        **keys,
        "horizon": horizon,
        "discount": math.exp(-rate * dt),
    }


def warn_of_unstable_steps(problem: ProblemRecord, dt: float) -> None:
    """Euler's step turns a pole p into 1 + p dt, which can leave the unit circle."""
    deviating = [agent_type.A for agent_type in problem.types if agent_type.n_agents > 1]
    matrices = [A for schedule in (mean_field_problem(problem).A, *deviating) for A in schedule]
    poles = np.concatenate([poles_of(A) for A in matrices])
    rates = (poles - 1) / dt
    destabilised = (abs(poles) > 1 + STABILITY_MARGIN) & (rates.real <= _UNDAMPED * abs(rates))
    if not destabilised.any():
        return
    rates = rates[destabilised]
    fix = "Sample the plant exactly, as with scipy.signal.cont2discrete, and use Problem(...)"
    if (rates.real < -_UNDAMPED * abs(rates)).all():
        fix += f", or take a dt well below {np.min(-2 * rates.real / abs(rates) ** 2):.2g}"
    warnings.warn(
        f"dt: Euler steps of {dt:g} make a stable mode unstable, with a pole of size "
        f"{abs(poles[destabilised]).max():.9g}, so the costs may be far from the continuous "
        f"plant's. {fix}.",
        stacklevel=3,
    )


def _without_float32_rounding(key: str, array: Array) -> Array:
    """Done first: once multiplied by dt, nothing shows that a matrix came from float32."""
    is_square = array.ndim > 1 and array.shape[-1] == array.shape[-2]
    if not (ARRAYS[key].symmetric and is_square and is_from_float32(array)):
        return array
    steps = np.array(array, ndmin=3)
    if not np.allclose(steps, transposed(steps), FLOAT32_ROUNDING, 0):
        return array  # to be refused as it was given
    cleaned = without_rounding((steps + transposed(steps)) / 2, True, ARRAYS[key].covariance)
    return cleaned.reshape(array.shape)


def _steps_in(duration: Any, dt: float) -> int | str:
    if isinstance(duration, str | float) and duration in ("inf", math.inf):
        return "inf"
    count = to_number("duration", duration, 'a time, or "inf"') / dt
    if round(count) < 1 or abs(count - round(count)) > _INTEGER_TOLERANCE * count:
        advice = f"It makes {count:.6g} steps of {dt:g}: change dt, or give steps."
        refuse("duration", "a multiple of dt", duration, advice)
    return round(count)
