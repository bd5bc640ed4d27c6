"""How long an infinite horizon is played for a score, and whether its regret has converged.

The first length comes from the closed loop's time constants, and is raised until the regret has
converged or diverged, or a limit is reached. mfgym's own linear policies need no such search, since
their poles and their exact regret follow from their gains.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from mfgym.control import Solution, solve
from mfgym.control.linear import LinearGains, costs_by_system, slowest_pole
from mfgym.control.modes import filter_pole, longest_episode, optimal_pole, time_constant
from mfgym.control.regret import error_prices
from mfgym.envs import Layout
from mfgym.envs.options import DEFAULTS
from mfgym.envs.precision import precision_warning, rounding_variance
from mfgym.envs.statistics import EIGHTHS, EpisodeWindow, RegretStatistics
from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError, check_integer
from mfgym.policies import LinearPolicy, RiccatiPolicy, SelfishPolicy, TeamPolicy, ZeroPolicy
from mfgym.problem import Array
from mfgym.scoring.episodes import EpisodeRunner, Sample

# The first length.
LAST_DISCOUNT = 1e-6  # a discounted episode runs until a step's weight falls to this
TIME_CONSTANTS = 16  # in an episode of the long-run average, and so 4 in its burn-in
SHORTEST_DISCOUNTED = 64
SHORTEST_AVERAGE = 400
# The longest episodes that are played unasked.
LONGEST = 6400
LONGEST_BATCHED = 25_600  # for a policy that acts in many episodes at once
LONGEST_DISCOUNTED = 200_000
LAST_TRY = 3200  # where no end is in sight, this length may still show that it was a slow start
# The verdict.
TAIL = 1e-4  # the share of the regret that may lie beyond the end
NEGLIGIBLE = 1e-10  # a regret below this share of the cost has nothing left to show
ROUNDING_MARGIN = 100.0  # over the regret that the observations' rounding is expected to cause
DECAYED = 0.5  # the most of a state that may be left after an eighth of an episode
EXPLODING = 1.2  # where more than this is left, longer episodes will soon diverge
DIVERGED_STATE_RATIO = 1e10  # times the usual size, at which a state that explodes has diverged
NOT_FALLING = 0.999  # the least ratio of two eighths' regrets that shows no decay
# The env options under which a linear policy's loop is still that of its gains.
SAME_LOOP = {"units", "scaled_for", "history", "kalman", "dtype"}


class Convergence(NamedTuple):
    """What some episodes suggest of longer ones."""

    verdict: Literal["converged", "not converged", "diverged"]
    steps_needed: float = 0.0  # if not converged; infinite if no length is known to do
    beyond_precision: bool = False  # whether rounding would spoil episodes that are long enough


class ExactRegret(NamedTuple):
    """What a linear policy's gains give on an infinite horizon."""

    by_system: Array  # of each type's deviations, and then of the mean-field
    pole: float  # the closed loop's slowest

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.by_system).all())


def play_until_converged(
    runner: EpisodeRunner, episodes: int, episode_steps: int | None, exact: ExactRegret | None
) -> tuple[Sample, Convergence]:
    """Play ever longer episodes. A finite horizon or a given `episode_steps` is played once."""
    first, longest = _first_and_longest(runner, episode_steps, exact)

    def play() -> tuple[Sample, Convergence]:
        steps = first
        while True:
            sample = runner.sample(episodes, steps)
            convergence = convergence_of(sample.statistics, sample.episode_log)
            longer = _next_length(convergence, longest)
            if longer <= steps:
                return sample, convergence
            steps = longer

    sample, convergence = runner.run(play)
    if exact is not None:
        convergence = _corrected(convergence, exact, sample.episode_log)
    precise_steps = longest_episode(runner.problem, runner.batch.dtype)
    if convergence.verdict == "not converged" and convergence.steps_needed > precise_steps:
        convergence = convergence._replace(steps_needed=math.inf, beyond_precision=True)
    return sample, convergence


@np.errstate(over="ignore", invalid="ignore")
def convergence_of(statistics: RegretStatistics, episode_log: EpisodeLog) -> Convergence:
    """Only a state that is huge and still grows has diverged. A slow rise may yet end."""
    solution, window = episode_log.solution, episode_log.window
    problem = window.problem
    if window.whole:
        return Convergence("converged")
    if problem.finite:
        return Convergence("not converged", problem.steps)
    if window.steps < EIGHTHS:
        return Convergence("not converged", _steps_for(solution, optimal_pole(solution)))
    if not math.isfinite(statistics.regret.mean):
        return Convergence("diverged")

    levels = statistics.eighths / statistics.count  # the discounted regret a step, in each eighth
    rounding = _last_rounding_variance(statistics, episode_log)
    floor = _negligible_regret(levels, rounding, solution, window)
    is_negligible = levels[-2:].max() <= floor
    lag = window.steps // EIGHTHS
    kept = statistics.persistence.gain(solution, 10 * np.sqrt(rounding))  # of a state, over `lag`
    explodes = kept > EXPLODING
    if not problem.average:
        decays = problem.discount**lag * kept**2 < DECAYED
        converged = decays and (
            is_negligible or _tail(levels, window) <= TAIL * statistics.regret.mean
        )
    elif is_negligible:
        converged = not explodes
    else:
        decays = kept < DECAYED and _decays(filter_pole(problem), window)
        converged = decays and _is_stationary(statistics, levels, floor)
    if converged:
        return Convergence("converged")

    step_cost = abs(solution.lower_bound) * (1 if problem.average else 1 - problem.discount)
    is_huge = levels[-1] > DIVERGED_STATE_RATIO**2 * step_cost * problem.discount**window.steps
    if statistics.diverged and explodes and is_huge and levels[-1] > NOT_FALLING * levels[-2]:
        return Convergence("diverged")
    needed = 0.0 if explodes else _steps_for(solution, kept ** (1 / lag))
    return Convergence("not converged", max(2 * window.steps, needed))


def exact_regret(runner: EpisodeRunner) -> ExactRegret | None:
    """None unless one of mfgym's own linear policies is played as it is, on an infinite horizon."""
    problem, policy = runner.problem, runner.analytic
    options = runner.batch.policy_options
    altered = any(options[name] != DEFAULTS[name] for name in options.keys() - SAME_LOOP)
    if problem.finite or policy is None or altered:
        return None
    solution = solve(problem)
    exploration = np.zeros(problem.du)
    fully_observed = not problem.noisy and problem.sharing == "mean_field"
    if type(policy) is ZeroPolicy:
        gains = LinearGains.zeros(problem)
    elif isinstance(policy, LinearPolicy | RiccatiPolicy) and fully_observed:
        if type(policy) not in (LinearPolicy, RiccatiPolicy, SelfishPolicy, TeamPolicy):
            return None
        gains = policy.gains
        if isinstance(policy, LinearPolicy) and not runner.adapter.setting.deterministic:
            exploration = policy.exploration
    elif isinstance(policy, RiccatiPolicy) and policy.problem == problem:
        if type(policy) not in (RiccatiPolicy, TeamPolicy):
            return None
        if not all(map(np.array_equal, policy.gains.arrays, solution.gains.arrays)):
            return None
        is_team = type(policy) is TeamPolicy
        costs = solution.team_by_system if is_team else solution.baseline_by_system
        return ExactRegret((costs - solution.bound_by_system).clip(0), optimal_pole(solution))
    else:
        return None
    regrets = costs_by_system(problem, gains, exploration) - solution.bound_by_system
    return ExactRegret(regrets.clip(0), slowest_pole(problem, gains))


def _first_and_longest(
    runner: EpisodeRunner, episode_steps: int | None, exact: ExactRegret | None
) -> tuple[int, int]:
    """The episodes' first length, and the most that it may be raised to."""
    problem, dtype = runner.problem, runner.batch.dtype
    if problem.finite:
        if episode_steps not in (None, problem.steps):
            raise MfgymError(
                f"episode_steps: a finite horizon is scored over all its {problem.steps} steps, "
                f"got {episode_steps!r}. Leave it out, or change the problem's horizon."
            )
        return problem.steps, problem.steps
    precise_steps = max(longest_episode(problem, dtype), EIGHTHS)
    if episode_steps is not None:
        asked = check_integer("episode_steps", episode_steps, EIGHTHS)
        if asked > precise_steps:
            reason = precision_warning(runner.batch.layout, dtype, asked)
            raise MfgymError(
                f"episode_steps: expected at most {precise_steps:,}, got {asked:,}, as {reason}."
            )
        return asked, asked
    solution = solve(problem)
    if exact is not None:
        steps = _steps_for(solution, exact.pole) if exact.is_finite else np.inf
        first = min(int(steps) if steps <= LONGEST else SHORTEST_AVERAGE, precise_steps)
        return first, first
    longest = LONGEST_BATCHED if runner.adapter.batched else LONGEST
    steps = _steps_for(solution, optimal_pole(solution))
    if not problem.average:
        if steps > LONGEST_DISCOUNTED:
            raise MfgymError(
                f"discount: {problem.discount} needs episodes of {steps:,.0f} steps. Pass that as "
                "episode_steps to run them, or score the long-run average with discount=1."
            )
        longest = int(max(longest, 4 * steps))
    first = int(steps) if steps <= longest else SHORTEST_AVERAGE
    return min(first, precise_steps), min(longest, precise_steps)


def _next_length(convergence: Convergence, longest: int) -> int:
    """0 if there is no call for longer episodes."""
    if convergence.verdict != "not converged":
        return 0
    if convergence.steps_needed <= longest:
        return int(convergence.steps_needed)
    return min(LAST_TRY, longest)


def _steps_for(solution: Solution, pole: float) -> float:
    """The length that suits a closed loop whose slowest pole is this."""
    problem = solution.problem
    if problem.average:
        slowest = time_constant(max(pole, filter_pole(problem)))
        return max(SHORTEST_AVERAGE, np.ceil(TIME_CONSTANTS * slowest))
    slowest = time_constant(problem.discount * max(pole, 1.0) ** 2)
    return max(SHORTEST_DISCOUNTED, np.ceil(-math.log(LAST_DISCOUNT) * slowest))


def _corrected(sampled: Convergence, exact: ExactRegret, episode_log: EpisodeLog) -> Convergence:
    """Whether the cost is finite need not be guessed, nor how long the loop takes to converge."""
    if not exact.is_finite:
        return Convergence("diverged")
    window = episode_log.window
    is_long_enough = not window.problem.average or _decays(exact.pole, window)
    if sampled.verdict == "converged" and is_long_enough:
        return sampled
    needed = _steps_for(episode_log.solution, exact.pole)
    return Convergence("not converged", max(needed, 2 * window.steps))


def _decays(pole: float, window: EpisodeWindow) -> bool:
    """Whether a mode with this pole loses most of its past in an eighth of these episodes."""
    return bool(min(pole, 1.0) ** (window.steps // EIGHTHS) < DECAYED)


def _tail(levels: Array, window: EpisodeWindow) -> float:
    """The discounted regret beyond the end, if the last two quarters begin a geometric series."""
    _, _, before, last = levels.reshape(4, 2).sum(axis=1)
    return window.steps / EIGHTHS * last * (last / (before - last)) if last < before else math.inf


def _is_stationary(statistics: RegretStatistics, levels: Array, floor: float) -> bool:
    """Whether the second half of the burn-in agrees with the second half of the episode."""
    level = levels[4:].mean()
    error = statistics.drift.std / math.sqrt(statistics.count) if statistics.count > 1 else math.inf
    return bool(abs(level - levels[1]) <= floor + min(3 * error + TAIL * level, 0.25 * level))


def _last_rounding_variance(statistics: RegretStatistics, episode_log: EpisodeLog) -> Array:
    """The variance that rounding gives each component of the last observed states, (types, dx)."""
    problem, setting = episode_log.window.problem, episode_log.setting
    offset = Layout(problem, setting.units, scaled_for=setting.scaled_for).state_units.offset
    return rounding_variance(*statistics.persistence.last_states(problem), offset, setting.dtype)


def _negligible_regret(
    levels: Array, variance: Array, solution: Solution, window: EpisodeWindow
) -> float:
    """The discounted regret of a late step that is as good as none, given rounding's `variance`."""
    problem = window.problem
    rounding = sum(np.einsum("kii,ki->", prices[0], variance) for prices in error_prices(solution))
    rounding *= ROUNDING_MARGIN * problem.discount**window.steps
    if not problem.average:
        return float(NEGLIGIBLE * abs(solution.lower_bound) * EIGHTHS / window.steps + rounding)
    # Without noise, the regret of a stable policy dies away, and only its start can measure it.
    noises = problem.Sigma_W_common, *(agent_type.Sigma_W for agent_type in problem.types)
    start = 0.0 if any(noise.any() for noise in noises) else levels[0]
    return float(NEGLIGIBLE * (abs(solution.lower_bound) + start) + rounding)
