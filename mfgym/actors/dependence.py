"""Whether an agent's action depends on what only other agents see."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.forms import alike
from mfgym.actors.memory import Memory
from mfgym.actors.protocol import Actor, Stage
from mfgym.actors.randomness import seeded_generators
from mfgym.envs.layout import Rows


def reads_other_rows(actor: Actor, policy: Any, stage: Stage) -> bool | None:
    """Replay an episode with other agents' private columns replaced, and see if an action moves.

    None if the policy does not repeat its actions even on the same rows, or fails on them.
    """
    if not actor.sees_team:
        return False
    memory = Memory(policy)

    def play(episode: Rows) -> NDArray[Any]:
        try:
            with seeded_generators(0), np.errstate(all="ignore"):
                actor.reset()
                return np.array([actor.act(rows) for rows in episode])
        finally:
            memory.restore()

    episode, other = stage.rehearsal(0), stage.rehearsal(1)
    episode, other = episode[: len(other)], other[: len(episode)]
    try:
        actions = play(episode)
        if not alike(actions, play(episode)):
            return None
        for kept in _halves(episode.shape[2]):
            mixed = np.where(~kept[:, None] & stage.batch.private_columns, other, episode)
            if not alike(actions[:, :, kept], play(mixed)[:, :, kept]):
                return True
    except Exception:  # made-up rows may be ones that the policy rejects
        return None
    return False


def _halves(n: int) -> Iterator[NDArray[np.bool_]]:
    """Sets of agents such that, of any two, some set holds the first and not the second."""
    for bit in range((n - 1).bit_length()):
        half = (np.arange(n) >> bit) % 2 == 0
        yield from (half, ~half)
