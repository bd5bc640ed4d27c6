"""Whether floating point can carry a problem, and what to do where it cannot."""

from functools import lru_cache

import numpy as np

from mfgym.control import filter_gains, solve
from mfgym.control.kalman import policy_filter
from mfgym.control.modes import longest_episode
from mfgym.control.moments import riccati_spreads
from mfgym.control.regret import error_prices
from mfgym.envs.layout import Layout
from mfgym.envs.statistics import EpisodeWindow
from mfgym.errors import MfgymError
from mfgym.linalg import at_times
from mfgym.problem import Array, Problem

CARRIED = 1e-6  # the regret that rounding may cause, as a share of the lower bound
_NO_COST = 1e-3


def rounding_variance(mean: Array, variance: Array, offset: Array, dtype: str) -> Array:
    """Of a value in a row, which is stored less `offset`, after a simulation in float64."""
    in_row = np.finfo(dtype).eps ** 2 * ((mean - offset) ** 2 + variance)
    return (in_row + np.finfo(float).eps ** 2 * (mean**2 + variance)) / 12


def precision_problem(layout: Layout, dtype: str, episode_steps: int) -> str | None:
    """What is wrong and how to mend it, if rounding alone gives the Riccati policy regret."""
    problem = layout.problem
    if episode_steps > (longest := longest_episode(problem, dtype)):
        wider = longest_episode(problem, "float64")
        return (
            f"a mode of this problem explodes at no cost, and swamps the others in {dtype} rows "
            f"after {longest:,} steps: use episode_steps={longest}"
            + f', or dtype="float64" for up to {wider:,}'
            * (wider > longest)
        )
    share = _rounding_regret(problem, layout.units, layout.scaled_for, dtype)
    if share <= CARRIED:
        return None
    choices = {f'units="{units}"': (units, dtype) for units in ("neutral", "normalized")}
    choices['dtype="float64"'] = layout.units, "float64"
    fixes = [
        words
        for words, (units, wider) in choices.items()
        if _rounding_regret(problem, units, layout.scaled_for, wider) <= CARRIED
    ]
    fix = (
        " or ".join(dict.fromkeys(fixes[:1] + fixes[-1:]))
        or "an origin nearer to the states, or a shorter horizon if they explode"
    )
    return (
        f"{dtype} rows in {layout.units} units cannot carry this problem: their rounding alone "
        f"costs about {share:.0e} of the least cost. Use {fix}"
    )


@lru_cache(maxsize=64)
@np.errstate(over="ignore", invalid="ignore")
def _rounding_regret(problem: Problem, units: str, scaled_for: Problem, dtype: str) -> float:
    """As a share of the lower bound; 0 where there is none to speak of."""
    try:
        solution = solve(problem)
    except MfgymError:
        return 0.0
    layout, (state, reading, _) = (
        Layout(problem, units, scaled_for=scaled_for),
        riccati_spreads(problem),
    )
    steps = len(state.mean)
    own, shared = (at_times(each, steps) for each in error_prices(solution))
    if problem.sharing == "none":
        shared = 0 * shared
    if problem.noisy:
        L = np.stack(filter_gains(problem, policy_filter(problem), steps), axis=1)
        own = L.swapaxes(2, 3) @ own @ L
    offset = layout.row_units.offset[:, layout.fields["own"]]
    by_step = np.einsum("tkii,tki->t", own, rounding_variance(*reading, offset, dtype))
    blur = rounding_variance(*state, layout.state_units.offset, dtype)
    by_step += np.einsum("tkii,tki->t", shared, blur)
    total = EpisodeWindow(problem, steps).weight(np.arange(steps)) @ by_step
    if not (problem.finite or problem.average):
        total += by_step[-1] * problem.discount**steps / (1 - problem.discount)
    # Where the least cost is 0, what a step's noise would cost if it were not seen stands for it.
    noises = [
        agent_type.Sigma_W if agent_type.Sigma_W.any() else agent_type.Sigma_X
        for agent_type in problem.types
    ]
    unseen = abs(np.vdot(error_prices(solution)[0][0], noises))
    usual = max(abs(solution.lower_bound), _NO_COST * unseen)
    return float(np.nan_to_num(total / usual)) if usual > 0 else 0.0
