"""Whether an agent's action depends on what only other agents see."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.adapter import Adapter
from mfgym.actors.copies import Snapshot
from mfgym.actors.randomness import generator_states
from mfgym.actors.trial import alike, made_up_episode, steps
from mfgym.envs.layout import Rows

EPISODE_STEPS = 200


def reads_other_rows(adapter: Adapter) -> bool | None:
    """Replay an episode with other agents' private columns replaced, and see if an action moves.

    None if that cannot tell: the policy fails on the episode, or its noise differs between replays.
    """
    if not adapter.sees_team:
        return False
    snapshot, setting = Snapshot(adapter), adapter.setting

    def replay(episode: Rows) -> tuple[NDArray[Any], list[Any]]:
        """The actions, and a trace of how many random numbers were drawn."""
        played = snapshot.copy()
        results = [(actions, hash(generator_states())) for actions in steps(played, episode)]
        actions, draws = zip(*results, strict=True)
        return np.array(actions), [draws, Snapshot(played).generator_states()]

    episode, other = (made_up_episode(setting, EPISODE_STEPS, seed) for seed in (0, 1))
    episode, other = episode[: len(other)], other[: len(episode)]
    try:
        actions, draws = replay(episode)
        if not alike(actions, replay(episode)[0]):
            return None
        for kept in _halves(len(setting.agents)):
            mixed = np.where(~kept[:, None] & setting.batch.private_columns, other, episode)
            moved, their_draws = replay(mixed)
            if not alike(actions[:, :, kept], moved[:, :, kept]):
                return True if their_draws == draws else None
    except Exception:  # made-up observations may be ones that the policy rejects
        return None
    return False


def _halves(n: int) -> Iterator[NDArray[np.bool_]]:
    """Sets of agents such that, of any two, some set holds the first and not the second."""
    for bit in range((n - 1).bit_length()):
        half = (np.arange(n) >> bit) % 2 == 0
        yield from (half, ~half)
