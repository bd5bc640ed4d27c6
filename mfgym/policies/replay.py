"""Play a policy on made-up episodes, and find whether an agent reads another's observation."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.envs.layout import Observations
from mfgym.policies.adapter import Adapter, Setting
from mfgym.policies.copies import CannotCopy, Snapshot

CHECK_STEPS = 200  # of the check on who reads whose observation
MOST_NUMBERS = 2**22  # in a made-up episode
MOST_GROWTH = 100.0  # of an observation over the first steps', at which such an episode ends

# Each step's actions, or what the policy raised. It may fail in any way on what it cannot take.
Outcome = NDArray[Any] | Exception


class Unchecked(Exception):
    """Why it cannot be told whether agents read each other's observations."""


def made_up_episode(setting: Setting, length: int, seed: int = 0) -> Observations:
    """The agents' observations (steps, 1, agents, size) under random actions."""
    batch, n = setting.batch, setting.batch.problem.n_agents
    length = min(length, max(MOST_NUMBERS // (n * batch.row_size), 3), batch.episode_steps)
    space = batch.action_space(n)
    space.seed(seed)
    episode = [batch.reset([seed])]
    while len(episode) < length:
        observations = batch.step(space.sample().reshape(1, n, batch.problem.du)).rows
        if len(episode) > 2 and abs(observations).max() > MOST_GROWTH * np.abs(episode[:3]).max():
            break
        episode.append(observations)
    return np.array(episode)[:, :, setting.agents]


def attempt(
    adapter: Adapter, episode: Observations, after_step: Callable[[], object] = lambda: None
) -> Outcome:
    """The global generators start each step from its number."""
    generators, state, played = adapter.setting.generators, None, []
    with generators.kept(), np.errstate(all="ignore"):
        for t, observations in enumerate(episode):
            generators.seed(t)
            try:
                if t == 0:
                    adapter.reset()
                actions, state = adapter.act(observations, state, t == 0)
            except Exception as error:
                return error
            played.append(actions)
            after_step()
    return np.array(played)


def alike(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Equal but for the rounding of float32, which differs between a batch and a single call."""
    first, second = np.nan_to_num(first), np.nan_to_num(second)
    return bool((abs(first - second) <= 1e-4 * abs(first) + 1e-5 * abs(first).max()).all())


def reads_other_agents(adapter: Adapter) -> bool:
    """Replay an episode with other agents' private columns replaced, and see if an action moves."""
    if not adapter.sees_team:
        return False
    snapshot, setting = Snapshot(adapter), adapter.setting

    def replay(episode: Observations) -> tuple[NDArray[Any], list[Any]]:
        """The actions, and a trace of how many random numbers were drawn."""
        try:
            played = snapshot.copy()
        except CannotCopy as error:
            raise Unchecked(error.reason) from error
        draws: list[int] = []
        actions = attempt(played, episode, lambda: draws.append(hash(setting.generators.states())))
        if isinstance(actions, Exception):
            raise Unchecked(f"it raised {actions!r} on a made-up episode") from actions
        return actions, [draws, Snapshot(played).generator_states()]

    episode, other = (made_up_episode(setting, CHECK_STEPS, seed) for seed in (0, 1))
    episode, other = episode[: len(other)], other[: len(episode)]
    actions, draws = replay(episode)
    if not alike(actions, replay(episode)[0]):
        raise Unchecked("its noise differs between replays")
    for kept in _halves(len(setting.agents)):
        mixed = np.where(~kept[:, None] & setting.batch.private_columns, other, episode)
        moved, their_draws = replay(mixed)
        if not alike(actions[:, :, kept], moved[:, :, kept]):
            if their_draws != draws:
                raise Unchecked("its draws depend on the observations")
            return True
    return False


def _halves(n: int) -> Iterator[NDArray[np.bool_]]:
    """Sets of agents such that, of any two, some set holds the first and not the second."""
    for bit in range((n - 1).bit_length()):
        half = (np.arange(n) >> bit) % 2 == 0
        yield from (half, ~half)
