"""How long to play an infinite horizon, and whether its regret has converged by then."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from mfgym.control import Solution, solve
from mfgym.control.linear import LinearGains, costs_by_system, slowest_pole
from mfgym.control.modes import filter_pole, longest_episode, optimal_pole, time_constant
from mfgym.control.regret import error_prices
from mfgym.envs import Layout
from mfgym.envs.precision import precision_problem, rounding_variance
from mfgym.envs.statistics import EIGHTHS, EpisodeWindow, RegretStatistics
from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError, check_integer
from mfgym.policies import LinearPolicy, RiccatiPolicy, SelfishPolicy, ZeroPolicy
from mfgym.problem import Array
from mfgym.scoring.episodes import Player
from mfgym.scoring.result import Score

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


def forgets(pole: float, window: EpisodeWindow) -> bool:
    """Whether a mode with this pole loses most of its past in an eighth of these episodes."""
    return bool(min(pole, 1.0) ** (window.steps // EIGHTHS) < FORGOTTEN)


@np.errstate(over="ignore", invalid="ignore")
def trend_of(statistics: RegretStatistics, episode_log: EpisodeLog) -> Trend:
    """Only a state that has diverged and still grows shows a runaway. A slow rise may yet end."""
    solution, window, problem = episode_log.solution, episode_log.window, episode_log.window.problem
    if window.whole:
        return Trend("settled")
    if problem.finite or window.steps < EIGHTHS:
        return Trend("unsettled", problem.steps if problem.finite else steps_for(solution))
    if not math.isfinite(statistics.regret.mean):
        return Trend("runaway")
    levels, blur = statistics.eighths / statistics.count, _blur(statistics, episode_log)
    floor = _floor(levels, blur, solution, window)
    kept, lag = statistics.persistence.gain(solution, 10 * np.sqrt(blur)), window.steps // EIGHTHS
    explodes, is_negligible = kept > EXPLODING, levels[-2:].max() <= floor
    if problem.average:
        is_forgotten = kept < FORGOTTEN and forgets(filter_pole(problem), window)
        settled = (
            not explodes if is_negligible else is_forgotten and _is_level(statistics, levels, floor)
        )
    else:
        fades = problem.discount**lag * kept**2 < FORGOTTEN
        settled = fades and (
            is_negligible or _tail(levels, window) <= TAIL * statistics.regret.mean
        )
    if settled:
        return Trend("settled", explodes=explodes)
    usual = abs(solution.lower_bound) * (1 if problem.average else 1 - problem.discount)
    is_far = levels[-1] > RUNAWAY**2 * usual * problem.discount**window.steps
    if statistics.diverged and explodes and is_far and levels[-1] > _GROWING * levels[-2]:
        return Trend("runaway")
    needed = 0.0 if explodes else steps_for(solution, kept ** (1 / lag))
    return Trend("unsettled", max(2 * window.steps, needed), explodes)


def _blur(statistics: RegretStatistics, episode_log: EpisodeLog) -> np.ndarray:
    """The variance that rounding gives each component of the last rows, (types, dx)."""
    problem, setting = episode_log.window.problem, episode_log.setting
    offset = Layout(problem, setting.units, scaled_for=setting.scaled_for).state_units.offset
    return rounding_variance(*statistics.persistence.last_states(problem), offset, setting.dtype)


def _floor(
    levels: np.ndarray, blur: np.ndarray, solution: Solution, window: EpisodeWindow
) -> float:
    """The discounted regret of a late step that is as good as none."""
    problem = window.problem
    rounding = sum(np.einsum("kii,ki->", prices[0], blur) for prices in error_prices(solution))
    rounding *= ROUNDING_MARGIN * problem.discount**window.steps
    if not problem.average:
        return float(NEGLIGIBLE * abs(solution.lower_bound) * EIGHTHS / window.steps + rounding)
    # Without noise, the regret of a sound policy dies away, and only its start can measure it.
    noises = problem.Sigma_W_common, *(agent_type.Sigma_W for agent_type in problem.types)
    start = 0.0 if any(noise.any() for noise in noises) else levels[0]
    return float(NEGLIGIBLE * (abs(solution.lower_bound) + start) + rounding)


def _tail(levels: np.ndarray, window: EpisodeWindow) -> float:
    """The discounted regret beyond the end, if the last two quarters begin a geometric series."""
    _, _, before, last = levels.reshape(4, 2).sum(axis=1)
    return window.steps / EIGHTHS * last * (last / (before - last)) if last < before else math.inf


def _is_level(statistics: RegretStatistics, levels: np.ndarray, floor: float) -> bool:
    """Whether the second half of the burn-in agrees with the second half of the episode."""
    level = levels[4:].mean()
    error = statistics.drift.std / math.sqrt(statistics.count) if statistics.count > 1 else math.inf
    return bool(abs(level - levels[1]) <= floor + min(3 * error + TAIL * level, 0.25 * level))


class Known(NamedTuple):
    regrets: Array  # of each type's deviations, and then of the mean-field
    pole: float  # the closed loop's slowest

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.regrets).all())


def known_regret(player: Player) -> Known | None:
    """None unless the policy is one of mfgym's own linear ones, and is played as it is."""
    problem, policy, options = player.problem, player.analytic, player.options
    altered = options.get("action_levels") or options.get("consensus") is not None
    if problem.finite or policy is None or altered:
        return None
    solution, exploration = solve(problem), np.zeros(problem.du)
    is_informed = not problem.noisy and problem.sharing == "mean_field"
    if type(policy) is ZeroPolicy:
        gains = LinearGains.zeros(problem)
    elif isinstance(policy, LinearPolicy | RiccatiPolicy) and is_informed:
        if type(policy) not in (LinearPolicy, RiccatiPolicy, SelfishPolicy):
            return None
        gains = policy.gains
        if isinstance(policy, LinearPolicy) and not player.adapter.setting.deterministic:
            exploration = policy.exploration
    elif type(policy) is RiccatiPolicy and policy.problem == problem:
        if not all(map(np.array_equal, policy.gains.arrays, solution.gains.arrays)):
            return None
        regrets = solution.baseline_by_system - solution.bound_by_system
        return Known(regrets.clip(0), optimal_pole(solution))
    else:
        return None
    regrets = costs_by_system(problem, gains, exploration) - solution.bound_by_system
    return Known(regrets.clip(0), slowest_pole(problem, gains))


def with_exact_regret(sampled: Score, known: Known) -> Score:
    """The steps' and the types' shares of each part stay those of the episodes that were played."""
    *by_type, collective = known.regrets.tolist()
    individual = sum(by_type)
    regret, bound = individual + collective, sampled.lower_bound
    by_step = np.column_stack([_shares(each) for each in sampled.by_step.T]) * [
        individual,
        collective,
    ]
    shares = _shares(np.array(list(sampled.by_type.values())))
    return replace(
        sampled,
        regret=regret,
        regret_ci=(regret, regret),
        relative_regret=regret / bound if bound > 0 else np.nan,
        cost=bound + regret,
        individual=individual,
        collective=collective,
        by_type=dict(zip(sampled.by_type, (by_type + collective * shares).tolist(), strict=True)),
        by_step=by_step,
        episode_regrets=np.full(sampled.episodes, regret),
        mean_path=np.nan,
        mean_feedback=np.nan,
        settled=True,
        exact=True,
        steps_needed=None,
    )


@np.errstate(over="ignore", invalid="ignore")
def _shares(parts: Array) -> Array:
    return parts / parts.sum() if 0 < parts.sum() < np.inf else np.full(len(parts), 1 / len(parts))


# The longest episodes that are played unasked.
LONGEST, LONGEST_SIDE_BY_SIDE, LONGEST_DISCOUNTED = 6400, 25_600, 200_000
ONE_MORE_LOOK = 3200


def first_and_longest(
    player: Player, known: Known | None, episode_steps: int | None
) -> tuple[int, int]:
    """The episodes' first length, and the most that it may be raised to."""
    problem, dtype = player.problem, player.batch.dtype
    if problem.finite:
        if episode_steps not in (None, problem.steps):
            raise MfgymError(
                f"episode_steps: a finite horizon is scored over all its {problem.steps} steps, "
                f"got {episode_steps!r}. Leave it out, or change the problem's horizon."
            )
        return problem.steps, problem.steps
    carried = max(longest_episode(problem, dtype), EIGHTHS)
    if episode_steps is not None:
        if (asked := check_integer("episode_steps", episode_steps, EIGHTHS)) > carried:
            words = precision_problem(player.batch.layout, dtype, asked)
            raise MfgymError(
                f"episode_steps: expected at most {carried:,}, got {asked:,}, as {words}."
            )
        return asked, asked
    solution = solve(problem)
    longest = LONGEST_SIDE_BY_SIDE if player.adapter.batched and not known else LONGEST
    if known:
        steps = steps_for(solution, known.pole) if known.is_finite else np.inf
        return min(int(steps) if steps <= longest else SHORTEST_AVERAGE, carried), 0
    steps = steps_for(solution)
    if not problem.average:
        if steps > LONGEST_DISCOUNTED:
            raise MfgymError(
                f"discount: {problem.discount} needs episodes of {steps:,.0f} steps. Pass that as "
                "episode_steps to run them, or score the long-run average with discount=1."
            )
        longest = int(max(longest, 4 * steps))
    return int(min(steps if steps <= longest else SHORTEST_AVERAGE, carried)), min(longest, carried)


def in_light_of(known: Known, trend: Trend, episode_log: EpisodeLog) -> Trend:
    """Whether the cost is finite need not be guessed, nor how long the loop takes to settle."""
    if not known.is_finite:
        return Trend("runaway")
    window, explodes = episode_log.window, known.pole > 1
    if trend.verdict == "settled" and (not window.problem.average or forgets(known.pole, window)):
        return trend._replace(explodes=explodes)
    return Trend(
        "unsettled", max(steps_for(episode_log.solution, known.pole), 2 * window.steps), explodes
    )


def next_length(trend: Trend, longest: int) -> int:
    """0 if there is no call for longer episodes."""
    if trend.verdict != "unsettled":
        return 0
    # Where no end is in sight, one longer look may still show that it was a slow start.
    return int(trend.steps_needed if trend.steps_needed <= longest else min(ONE_MORE_LOOK, longest))


def is_beyond_precision(trend: Trend, player: Player) -> bool:
    """Whether episodes that are long enough would be spoilt by rounding."""
    carried = longest_episode(player.problem, player.batch.dtype)
    return trend.verdict == "unsettled" and trend.steps_needed > carried
