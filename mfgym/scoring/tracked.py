"""The score of the episodes that an env has measured by itself."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from mfgym.envs import Batch, Layout
from mfgym.envs.precision import precision_problem
from mfgym.errors import MfgymError, whole
from mfgym.scoring.horizon import trend_of
from mfgym.scoring.result import Score
from mfgym.scoring.scorer import with_rounded_baseline
from mfgym.scoring.summary import summarise
from mfgym.tracking import Ledger, Tally
from mfgym.tracking.tally import Episodes, regrets_of

# Where wrappers and vector envs keep what they hold: Gymnasium's, SB3's, PettingZoo's,
# SuperSuit's, TorchRL's and skrl's.
_INNER = ("env", "envs", "venv", "aec_env", "par_env", "vec_envs", "base_env", "_env", "_envs")


def tracked_score(env: Any, last: int | None = None) -> Score:
    """Score the episodes that have finished in an env made with `track_regret=True`.

    env:  any of mfgym's envs, under any wrappers; a vector env of them; or a list of them.
    last: score only this many of the latest episodes.

    Returns the `Score` of whatever chose the actions, with its exploration and its learning.

    >>> import gymnasium
    >>> env = gymnasium.make("mfgym/Coupled-v0", track_regret=True)
    >>> _ = env.reset(seed=0), [env.step(env.action_space.sample()) for _ in range(50)]
    >>> mfgym.tracked_score(env).episodes
    1
    """
    ledgers = _comparable(list({id(each): each for each in _ledgers_in(env)}.values()))
    solution, span, setting = ledgers[0].solution, ledgers[0].span, ledgers[0].setting
    episodes = np.concatenate([ledger.latest for ledger in ledgers])
    order = "clock" if isinstance(env, list | tuple) else "ended_at"  # a vector env's are in step
    episodes = episodes[np.argsort(episodes[order], kind="stable")]
    earlier = [ledger.earlier for ledger in ledgers if ledger.earlier is not None]
    left_out = _left_out(ledgers)
    if not len(episodes):
        reasons = "".join(f"; {reason}" for reason in left_out)
        raise MfgymError(
            f"env: no episode has finished that can be scored{reasons}. "
            f"Play all {span.steps:,} steps of one. To end episodes sooner, give the env "
            "episode_steps, since it cannot see a wrapper's time limit."
        )
    if last is not None and whole("last", last, 1) < len(episodes) + sum(t.count for t in earlier):
        episodes, earlier = _latest(episodes, last, ledgers, order), []
    tally = reduce(add, earlier, Tally.of(episodes, solution, span))
    notes = [*(left_out if last is None else ()), *_repeated_noise(episodes)]
    if setting.sharing_is_limited:
        notes.append("an env cannot tell whether each agent kept to its own row, as it must here")
    result = summarise(tally, regrets_of(episodes), ledgers[0], trend_of(tally, ledgers[0]))
    layout = Layout(span.problem, setting.units, setting.action_levels, setting.scaled_for)
    notes += filter(None, [precision_problem(layout, setting.dtype, span.steps)])
    return with_rounded_baseline(replace(result, notes=tuple(notes)), layout, 100, 0)


def _ledgers_in(env: Any) -> list[Ledger | None]:
    if isinstance(env, Ledger):
        return [env]
    if isinstance(env, list | tuple):
        return [ledger for each in env for ledger in _ledgers_in(each)]
    held = getattr(env, "__dict__", {})
    held = {**held, **held.get("_modules", {})}  # a torch module keeps its parts there
    if "regret_ledger" in held or isinstance(env, Batch):
        return [env.regret_ledger]
    for name in _INNER:
        if held.get(name) is not None:
            return _ledgers_in(held[name])
    if hasattr(type(env), "get_attr"):  # envs in other processes
        return list(env.get_attr("regret_ledger"))
    found = getattr(env, "regret_ledger", [])  # TorchRL's ParallelEnv asks its workers
    return list(found) if isinstance(found, Iterable) else [found]


def _comparable(found: list[Ledger | None]) -> list[Ledger]:
    ledgers = [ledger for ledger in found if isinstance(ledger, Ledger)]
    if not found:
        raise MfgymError(
            "env: found no mfgym env in it. Pass one, or a wrapper of one. Envs in SuperSuit's or "
            "another library's worker processes cannot be reached, and a JAX env keeps nothing: "
            'keep them in this process, or add up info["regret"].'
        )
    if len(ledgers) < len(found):
        raise MfgymError(
            "env: expected an mfgym env that was made with track_regret=True, found one without "
            "it. Pass that option where the env is made."
        )
    if any((each.span, each.setting) != (ledgers[0].span, ledgers[0].setting) for each in ledgers):
        raise MfgymError(
            "env: its envs differ in their problems or options, so one score cannot stand "
            "for them all. Pass them one at a time."
        )
    return ledgers


def _latest(episodes: Episodes, last: int, ledgers: list[Ledger], order: str) -> Episodes:
    # What ended before a ledger's oldest kept episode may have gaps.
    oldest = [ledger.latest[order][0] for ledger in ledgers if ledger.earlier is not None]
    kept = int(np.sum(episodes[order] >= max(oldest, default=0)))
    if last > kept:
        raise MfgymError(
            f"last: expected at most {kept:,}, the episodes that are still kept one by one, got "
            f"{last:,}. Ask for fewer, or leave it out to score them all."
        )
    return episodes[-last:]


def _left_out(ledgers: list[Ledger]) -> list[str]:
    reasons = {
        "were reset before their end": sum(ledger.abandoned for ledger in ledgers),
        "began at a chosen state": sum(ledger.placed for ledger in ledgers),
    }
    return [f"episodes that {why} are left out: {n:,}" for why, n in reasons.items() if n]


def _repeated_noise(episodes: Episodes) -> list[str]:
    repeats = len(episodes) - len(np.unique(episodes["noise"], equal_nan=False))
    if not repeats:
        return []
    return [
        f"{repeats:,} of {len(episodes):,} episodes repeat another's noise, as when a seed is "
        "used again, so the intervals are too narrow"
    ]
