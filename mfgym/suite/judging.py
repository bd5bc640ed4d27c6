"""A run's score: that of the policy which the trainer returned, or of its own evaluation."""

from typing import Any

from mfgym.actors.adapter import USE_TRACKING
from mfgym.errors import MfgymError
from mfgym.problem import Problem
from mfgym.scoring import Score, score, tracked_score
from mfgym.suite.account import Account
from mfgym.suite.protocol import UNITS
from mfgym.tracking import Ledger

EVALUATE_YOURSELF = (
    "In the suite, return the model with its env still open, or play it in one of "
    "task.evaluation's envs, under the same wrappers, and return None."
)
OTHER_POLICY = (
    "the policy that it returned was scored, and its own evaluation is incomplete or gives another "
    "regret. If the policy needs wrappers, return None"
)


def verdict(
    policy: Any,
    evaluated: list[Ledger],
    problem: Problem,
    account: Account,
    episodes: int,
    seed: int,
) -> Score:
    """`evaluated` are the ledgers of the evaluation envs that were stepped."""
    if not evaluated:
        return _scored(policy, problem, account, episodes, seed)
    try:
        theirs = _scored(policy, problem, account, episodes, seed)
    except MfgymError:  # what it returned is no policy that can leave its library
        return _self_evaluated(evaluated, episodes)
    if not _agree(theirs, evaluated):
        account.note("help", "a look at the scoring episodes")
        account.note("note", OTHER_POLICY)
    return theirs


def _agree(scored: Score, evaluated: list[Ledger]) -> bool:
    """Whether the trainer's own evaluation is a whole one, of the policy that it returned."""
    try:
        low, high = _self_evaluated(evaluated, scored.episodes).regret_ci
    except MfgymError:
        return False
    other_low, other_high = scored.regret_ci
    return max(low, other_low) <= min(high, other_high) + 1e-6 * scored.lower_bound


def _scored(policy: Any, problem: Problem, account: Account, episodes: int, seed: int) -> Score:
    """With the env options that the policy declares, or else those that it was trained with."""
    if policy is None:
        raise MfgymError(
            "trainer: expected it to return its policy, got None. Return one, or play it in one of "
            "task.evaluation's envs."
        )
    options, used = dict(getattr(policy, "env_options", {})), account.notes("options")
    for key in used[0].keys() - options.keys() if used else ():
        if any(each[key] != used[0][key] for each in used):
            raise MfgymError(
                f"{key}: the training envs differ in it, so it is not clear how the policy is to "
                f'be played. Give the policy an attribute env_options = {{"{key}": ...}}.'
            )
        options[key] = used[0][key]
    try:
        return score(policy, problem, episodes, seed, **{"units": UNITS, **options})
    except MfgymError as error:
        cause = str(error).replace(USE_TRACKING, "").strip()
        raise MfgymError(f"{cause} {EVALUATE_YOURSELF}") from error


def _self_evaluated(ledgers: list[Ledger], episodes: int) -> Score:
    if abandoned := sum(ledger.abandoned for ledger in ledgers):
        raise MfgymError(
            f"task.evaluation: expected whole episodes, got {abandoned:,} that were reset before "
            "their end. Leaving those out could flatter the policy: play each to its end."
        )
    if (played := sum(len(ledger.latest) for ledger in ledgers)) < episodes:
        raise MfgymError(
            f"task.evaluation: expected at least {episodes} finished episodes of the team, got "
            f"{played}. A loop that counts each agent's episodes, as SB3's does, needs "
            "task.evaluation.episodes * task.n_agents of them."
        )
    return tracked_score(ledgers)
