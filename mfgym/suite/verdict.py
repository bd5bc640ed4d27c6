"""The suite's verdict on a policy: its score under the protocol, and the help that it had."""

from collections.abc import Sequence
from typing import Any

from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError
from mfgym.policies.adapter import USE_TRACKING
from mfgym.policies.function import declared_options
from mfgym.policies.prepare import prepare
from mfgym.problem import Problem
from mfgym.scoring import Score, score, tracked_score
from mfgym.suite.account import Account
from mfgym.suite.protocol import UNITS

# A library may repeat a seed or reset early now and then, as its checks of an env do.
TOLERATED = 0.05
LOOKED = "a look at the scoring episodes"
UNTRAINED = "a policy that was not trained on the task's envs"
REPEATS = (
    "its episodes repeat each other's noise, as when a seed is used again or a seeded env is "
    "copied. Seed each env once, and after copying it"
)
EVALUATE_YOURSELF = (
    "In the suite, return the model with its env still open, or play it in one of "
    "task.evaluation's envs, under the same wrappers, and return None."
)
ASSUMED_NEUTRAL = (
    "its policy names no units, and was played in the suite's neutral ones. If it was made for "
    'others, this regret is wrong: give it an attribute such as env_options = {"units": "physical"}'
)
OTHER_POLICY = (
    "the policy that it returned was scored, and its own evaluation is incomplete or gives another "
    "regret. If the policy needs wrappers, return None"
)


def verdict(
    policy: Any,
    evaluated: list[EpisodeLog],
    problem: Problem,
    account: Account,
    episodes: int,
    seed: int,
) -> Score:
    """The run's score. `evaluated` are the logs of the evaluation envs that were stepped."""
    if not evaluated:
        return _score_policy(policy, problem, account, episodes, seed)
    try:
        scored = _score_policy(policy, problem, account, episodes, seed)
    except MfgymError:  # what it returned is no policy that can leave its library
        return _self_evaluated(evaluated, episodes)
    if not _agree(scored, evaluated):
        account.note("help", LOOKED)
        account.note("note", OTHER_POLICY)
    return scored


def _agree(scored: Score, evaluated: list[EpisodeLog]) -> bool:
    """Whether the trainer's own evaluation is a whole one, of the policy that it returned."""
    try:
        low, high = _self_evaluated(evaluated, scored.episodes).regret_ci
    except MfgymError:
        return False
    other_low, other_high = scored.regret_ci
    return max(low, other_low) <= min(high, other_high) + 1e-6 * scored.lower_bound


def _score_policy(
    policy: Any, problem: Problem, account: Account, episodes: int, seed: int
) -> Score:
    if policy is None:
        raise MfgymError(
            "trainer: expected it to return its policy, got None. Return one, or play it in one of "
            "task.evaluation's envs."
        )
    options = env_options_of(policy, account)
    try:
        result = score(policy, problem, episodes, seed, **options)
    except MfgymError as error:
        cause = str(error).replace(USE_TRACKING, "").strip()
        raise MfgymError(f"{cause} {EVALUATE_YOURSELF}") from error
    if not account.notes("options") and not _names_its_units(policy, problem):
        account.note("note", ASSUMED_NEUTRAL)
    return result


def _names_its_units(policy: Any, problem: Problem) -> bool:
    try:
        return "units" in prepare(policy, problem, {}, seed=0).options
    except MfgymError:  # which asks for them
        return False


def env_options_of(
    policy: Any, account: Account, unused: Sequence[dict[str, Any]] = ()
) -> dict[str, Any]:
    """Those that the policy declares, or else those that it was trained with.

    `unused` stands in for those before the first step.
    """
    options = declared_options(policy)
    used = account.notes("options") or unused
    first = used[0] if used else {}
    for key in first.keys() - options.keys():
        if any(each[key] != first[key] for each in used):
            raise MfgymError(
                f"{key}: the training envs differ in it, so it is not clear how the policy is to "
                f'be played. Give the policy an attribute env_options = {{"{key}": ...}}.'
            )
        if key != "scaled_for" or first[key] is not None:
            options[key] = first[key]
    return {"units": UNITS, **options}


def _self_evaluated(episode_logs: list[EpisodeLog], episodes: int) -> Score:
    if abandoned := sum(episode_log.abandoned for episode_log in episode_logs):
        raise MfgymError(
            f"task.evaluation: expected whole episodes, got {abandoned:,} that were reset before "
            "their end. Leaving those out could flatter the policy: play each to its end."
        )
    played = sum(len(episode_log.latest) for episode_log in episode_logs)
    if played < episodes:
        raise MfgymError(
            f"task.evaluation: expected at least {episodes} finished episodes of the team, got "
            f"{played}. A loop that counts each agent's episodes, as SB3's does, needs "
            "task.evaluation.episodes * task.n_agents of them."
        )
    return tracked_score(episode_logs)


def help_taken(account: Account) -> list[str]:
    taken = set(account.notes("help"))
    noises = [noise for ended in account.notes("noise") for noise in ended]
    repeats = len(noises) - len(set(noises))
    if "repeated noise" not in taken and repeats > max(TOLERATED * len(noises), 2):
        taken.add("repeated noise")
        account.note("note", REPEATS)
    if sum(account.notes("cut")) > TOLERATED * account.budget:
        taken.add("episodes cut short")
    if not account.steps_used:
        taken.add(UNTRAINED)
    return sorted(taken)
