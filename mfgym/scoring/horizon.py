"""How long to run an infinite horizon, and whether the regret has settled by then."""

import math
from typing import Literal, NamedTuple

import numpy as np

from mfgym.control import Solution
from mfgym.control.modes import filter_pole, optimal_pole, time_constant
from mfgym.control.regret import error_prices
from mfgym.envs import Layout
from mfgym.envs.precision import rounding_variance
from mfgym.tracking import EIGHTHS, Ledger, Span, Tally

LAST_DISCOUNT = 1e-6  # a discounted episode runs until a step's weight falls to this
TAIL = 1e-4  # the share of the regret that may lie beyond the end
NEGLIGIBLE = 1e-10  # a regret below this share of the cost has nothing left to show
ROUNDING_MARGIN = 100.0  # over the regret that the rows' rounding is expected to cause
FORGOTTEN = 0.5  # the most of a state that may be left after an eighth of an episode
EXPLODING = 1.2  # where more than this is left, longer episodes will soon show a runaway
RUNAWAY = 1e10  # times the usual size, at which a state that still explodes is given up
_GROWING = 0.999  # the least ratio of two eighths' regrets that shows no fading
TIME_CONSTANTS = 16  # in an episode of the long-run average, and so 4 in its burn-in
SHORTEST_DISCOUNTED, SHORTEST_AVERAGE = 64, 400


class Trend(NamedTuple):
    """What some episodes suggest of longer ones."""

    verdict: Literal["settled", "unsettled", "runaway"]
    steps_needed: float = 0.0  # if unsettled; infinite if no length is known to do
    explodes: bool = True  # False if the state is known not to grow exponentially


def steps_for(solution: Solution, pole: float | None = None) -> float:
    """The length that suits a loop whose slowest pole is this; by default, the optimal loop."""
    problem = solution.problem
    pole = optimal_pole(solution) if pole is None else pole
    if problem.average:
        slowest = time_constant(max(pole, filter_pole(problem)))
        return max(SHORTEST_AVERAGE, np.ceil(TIME_CONSTANTS * slowest))
    fading = time_constant(problem.discount * max(pole, 1.0) ** 2)
    return max(SHORTEST_DISCOUNTED, np.ceil(-math.log(LAST_DISCOUNT) * fading))


def forgets(pole: float, span: Span) -> bool:
    """Whether a mode with this pole loses most of its past in an eighth of these episodes."""
    return bool(min(pole, 1.0) ** (span.steps // EIGHTHS) < FORGOTTEN)


@np.errstate(over="ignore", invalid="ignore")
def trend_of(tally: Tally, ledger: Ledger) -> Trend:
    """Only a state that has diverged and still grows shows a runaway. A slow rise may yet end."""
    solution, span, problem = ledger.solution, ledger.span, ledger.span.problem
    if span.whole:
        return Trend("settled")
    if problem.finite or span.steps < EIGHTHS:
        return Trend("unsettled", problem.steps if problem.finite else steps_for(solution))
    if not math.isfinite(tally.regret.mean):
        return Trend("runaway")
    levels, blur = tally.eighths / tally.count, _blur(tally, ledger)
    floor = _floor(levels, blur, solution, span)
    kept, lag = tally.persistence.gain(solution, 10 * np.sqrt(blur)), span.steps // EIGHTHS
    explodes, is_negligible = kept > EXPLODING, levels[-2:].max() <= floor
    if problem.average:
        is_forgotten = kept < FORGOTTEN and forgets(filter_pole(problem), span)
        settled = (
            not explodes if is_negligible else is_forgotten and _is_level(tally, levels, floor)
        )
    else:
        fades = problem.discount**lag * kept**2 < FORGOTTEN
        settled = fades and (is_negligible or _tail(levels, span) <= TAIL * tally.regret.mean)
    if settled:
        return Trend("settled", explodes=explodes)
    usual = abs(solution.lower_bound) * (1 if problem.average else 1 - problem.discount)
    is_far = levels[-1] > RUNAWAY**2 * usual * problem.discount**span.steps
    if tally.diverged and explodes and is_far and levels[-1] > _GROWING * levels[-2]:
        return Trend("runaway")
    needed = 0.0 if explodes else steps_for(solution, kept ** (1 / lag))
    return Trend("unsettled", max(2 * span.steps, needed), explodes)


def _blur(tally: Tally, ledger: Ledger) -> np.ndarray:
    """The variance that rounding gives each component of the last rows, (types, dx)."""
    problem, setting = ledger.span.problem, ledger.setting
    offset = Layout(problem, setting.units, scaled_for=setting.scaled_for).state_units.offset
    return rounding_variance(*tally.persistence.last_states(problem), offset, setting.dtype)


def _floor(levels: np.ndarray, blur: np.ndarray, solution: Solution, span: Span) -> float:
    """The discounted regret of a late step that is as good as none."""
    problem = span.problem
    rounding = sum(np.einsum("kii,ki->", prices[0], blur) for prices in error_prices(solution))
    rounding *= ROUNDING_MARGIN * problem.discount**span.steps
    if not problem.average:
        return float(NEGLIGIBLE * abs(solution.lower_bound) * EIGHTHS / span.steps + rounding)
    # Without noise, the regret of a sound policy dies away, and only its start can measure it.
    noises = problem.Sigma_W_common, *(agent_type.Sigma_W for agent_type in problem.types)
    start = 0.0 if any(noise.any() for noise in noises) else levels[0]
    return float(NEGLIGIBLE * (abs(solution.lower_bound) + start) + rounding)


def _tail(levels: np.ndarray, span: Span) -> float:
    """The discounted regret beyond the end, if the last two quarters begin a geometric series."""
    _, _, before, last = levels.reshape(4, 2).sum(axis=1)
    return span.steps / EIGHTHS * last * (last / (before - last)) if last < before else math.inf


def _is_level(tally: Tally, levels: np.ndarray, floor: float) -> bool:
    """Whether the second half of the burn-in agrees with the second half of the episode."""
    level = levels[4:].mean()
    error = tally.drift.std / math.sqrt(tally.count) if tally.count > 1 else math.inf
    return bool(abs(level - levels[1]) <= floor + min(3 * error + TAIL * level, 0.25 * level))
