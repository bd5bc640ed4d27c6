"""Several scores at once: policies on the same noise, and one policy across population sizes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from mfgym.errors import MfgymError, check_integer
from mfgym.io import show_as_text
from mfgym.policies.adapter import raised_by_policy
from mfgym.policies.function import Form
from mfgym.problem import ProblemLike, load
from mfgym.scoring.episodes import EpisodeRunner
from mfgym.scoring.result import TWO_REGRETS, Interval, Score, mean_interval
from mfgym.scoring.scorer import score

SIZES = (2, 10, 100, 1_000, 10_000)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`differences[a, b]` is cost(a) - cost(b) and its 95% interval, for a listed before b."""

    scores: dict[str, Score]
    differences: dict[tuple[str, str], tuple[float, Interval]]

    _repr_pretty_ = show_as_text

    def __str__(self) -> str:
        shown = {name: result.headline for name, result in self.scores.items()}
        lines = [(name, each.name, each.regret, each.interval) for name, each in shown.items()]
        lines += [(f"{a} - {b}", "paired", *d) for (a, b), d in self.differences.items()]
        width = max(len(name) for name, *_ in lines)
        figures = [
            f"{name:<{width}}  {what} {mean:.5g} (95%: {low:.5g} to {high:.5g})"
            for name, what, mean, (low, high) in lines
        ]
        caveats = [
            f"{name:<{width}}  {label}: {text}"
            for name, result in self.scores.items()
            for label, text in result.caveats
        ]
        if any(result.judged_as_team for result in self.scores.values()):
            caveats.append(TWO_REGRETS)
        return "\n".join(figures + caveats)


def compare(
    policies: Mapping[str, Any],
    problem: ProblemLike,
    episodes: int = 100,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Score named policies on the same noise, and pair their episodes.

    policies: a dict from names to anything that `score` takes.
    problem, episodes, seed, options: as for `score`.

    Returns a `Comparison`, in which the difference of two infinite regrets is NaN.

    >>> result = mfgym.compare({"idle": "zero", "selfish": "selfish"}, "Coupled", episodes=10)
    >>> difference, (low, high) = result.differences["idle", "selfish"]
    >>> low < difference < high
    True
    """
    if not isinstance(policies, Mapping) or not policies:
        raise MfgymError(f"policies: expected a dict from names to policies, got {policies!r}.")
    problem = load(problem)
    scores = {name: score(p, problem, episodes, seed, **options) for name, p in policies.items()}
    with np.errstate(invalid="ignore"):
        differences = {
            (a, b): mean_interval(scores[a].episode_regrets - scores[b].episode_regrets)
            for a, b in combinations(scores, 2)
        }
    return Comparison(scores, differences)


def sweep_population(
    policy: Any,
    problem: ProblemLike,
    sizes: Iterable[int] | None = None,
    episodes: int = 20,
    seed: int = 0,
    *,
    episode_steps: int | None = None,
    **options: Any,
) -> dict[int, Score]:
    """Score one policy at several population sizes.

    policy: one given by name is built anew for each size; any other is used in `problem`'s units.
            One that acts for the whole team must take a team of any size.
    sizes:  by default 2, 10, 100, 1,000 and 10,000, less any that leave a type empty.
    problem, episodes, seed, episode_steps, options: as for `score`.

    Returns a `Score` for each size.

    >>> scores = mfgym.sweep_population("riccati", "CoupledNoisy", [2, 20])
    >>> scores[20].relative_regret < scores[2].relative_regret
    True
    """
    problem = load(problem)
    runner = EpisodeRunner(policy, problem, 1, seed, **options)
    if sizes is None:
        sizes = [n for n in SIZES if n >= problem.n_types]
    problems = {int(n): problem.with_agents(check_integer("sizes", n, 1)) for n in sizes}
    if runner.options.get("units") == "neutral" and not isinstance(policy, str):
        options = {"scaled_for": runner.batch.layout.scaled_for, **options}
    acts_for = runner.adapter.acts_for
    takes_dict = getattr(runner.adapter, "form", None) is Form.DICT
    options |= {"acts_for": "dict" if takes_dict else acts_for, "episode_steps": episode_steps}
    scores = {}
    for n, sized in problems.items():
        try:
            scores[n] = score(policy, sized, episodes, seed, **options)
        except Exception as error:
            if acts_for == "agent" or not (
                isinstance(error, MfgymError) or raised_by_policy(error)
            ):
                raise
            raise MfgymError(
                f"policy: it acts for a whole team of {problem.n_agents}, and cannot run at other "
                f"sizes. With {n} agents: {str(error).rstrip('.')}. Use a per-agent policy; if "
                'this is one, pass acts_for="agent".'
            ) from error
    return scores
