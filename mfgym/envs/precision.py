"""Whether floating point is too imprecise for a problem, and which options would help."""

from functools import lru_cache

import numpy as np

from mfgym.control import filter_gains, solve
from mfgym.control.kalman import policy_filter
from mfgym.control.modes import longest_episode
from mfgym.control.moments import riccati_moments
from mfgym.control.regret import error_prices
from mfgym.envs.layout import Layout
from mfgym.envs.statistics import EpisodeWindow
from mfgym.errors import MfgymError
from mfgym.linalg import at_times
from mfgym.problem import Array, Problem

TOLERATED_REGRET = 1e-6  # the regret that rounding may cause, as a share of the lower bound
_LEAST_COST_SHARE = 1e-3  # of the cost of a step's noise: the floor under a lower bound near 0


def precision_warning(layout: Layout, dtype: str, episode_steps: int) -> str | None:
    """What is wrong and how to fix it, if rounding alone gives the Riccati policy regret."""
    problem = layout.problem
    longest = longest_episode(problem, dtype)
    if episode_steps > longest:
        fix = f"episode_steps={longest}"
        longest_in_float64 = longest_episode(problem, "float64")
        if longest_in_float64 > longest:
            fix += f', or dtype="float64" for up to {longest_in_float64:,}'
        return (
            f"a mode of this problem explodes at no cost, and swamps the others in {dtype} "
            f"observations after {longest:,} steps: use {fix}"
        )
    share = _rounding_regret(problem, layout.units, layout.scaled_for, dtype)
    if share <= TOLERATED_REGRET:
        return None
    fixes = []
    for units in ("neutral", "normalized"):
        if _rounding_regret(problem, units, layout.scaled_for, dtype) <= TOLERATED_REGRET:
            fixes.append(f'units="{units}"')
    if _rounding_regret(problem, layout.units, layout.scaled_for, "float64") <= TOLERATED_REGRET:
        fixes.append('dtype="float64"')
    if not fixes:
        fixes = ["an origin nearer to the states, or a shorter horizon if they explode"]
    fix = fixes[0] if len(fixes) == 1 else f"{fixes[0]} or {fixes[-1]}"
    return (
        f"{dtype} observations in {layout.units} units are too imprecise: their rounding alone "
        f"costs about {share:.0e} of the least cost. Use {fix}"
    )


def rounding_variance(mean: Array, variance: Array, offset: Array, dtype: str) -> Array:
    """Of a value simulated in float64, then stored less `offset` in an observation of `dtype`."""
    observed = np.finfo(dtype).eps ** 2 * ((mean - offset) ** 2 + variance)
    return (observed + np.finfo(float).eps ** 2 * (mean**2 + variance)) / 12


@lru_cache(maxsize=64)
@np.errstate(over="ignore", invalid="ignore")
def _rounding_regret(problem: Problem, units: str, scaled_for: Problem, dtype: str) -> float:
    """As a share of the lower bound; 0 where there is none to speak of."""
    try:
        solution = solve(problem)
    except MfgymError:
        return 0.0
    layout = Layout(problem, units, scaled_for=scaled_for)
    state, measurement, _ = riccati_moments(problem)
    steps = len(state.mean)
    own_prices, shared_prices = error_prices(solution)
    own, shared = at_times(own_prices, steps), at_times(shared_prices, steps)
    if problem.sharing == "none":
        shared = 0 * shared
    if problem.noisy:
        L = np.stack(filter_gains(problem, policy_filter(problem), steps), axis=1)
        own = L.swapaxes(2, 3) @ own @ L
    offset = layout.row_units.offset[:, layout.fields["own"]]
    by_step = np.einsum("tkii,tki->t", own, rounding_variance(*measurement, offset, dtype))
    state_rounding = rounding_variance(*state, layout.state_units.offset, dtype)
    by_step += np.einsum("tkii,tki->t", shared, state_rounding)
    total = EpisodeWindow(problem, steps).weight(np.arange(steps)) @ by_step
    if not (problem.finite or problem.average):
        total += by_step[-1] * problem.discount**steps / (1 - problem.discount)
    # Where the least cost is 0, what a step's noise would cost if unobserved takes its place.
    noises = [m.Sigma_W if m.Sigma_W.any() else m.Sigma_X for m in problem.types]
    noise_cost = abs(np.vdot(own_prices[0], noises))
    usual = max(abs(solution.lower_bound), _LEAST_COST_SHARE * noise_cost)
    return float(np.nan_to_num(total / usual)) if usual > 0 else 0.0
