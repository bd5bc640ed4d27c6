"""Whether an agent's action depends on what only other agents see."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.actor import Actor, Stage
from mfgym.actors.forms import alike
from mfgym.actors.randomness import generator_states
from mfgym.actors.trial import Trial
from mfgym.envs.layout import Rows
from mfgym.problem import Array


def reads_other_rows(actor: Actor, policy: Any, stage: Stage) -> bool | None:
    """Replay an episode with other agents' private columns replaced, and see if an action moves.

    None if that cannot tell: the policy fails on the rows, or its noise differs between replays.
    """
    if not actor.sees_team:
        return False
    trial = Trial(policy, stage.batch.problem.du)

    def play(episode: Rows) -> tuple[Array, list[int]]:
        """The actions, and a digest of how many random numbers each step took."""
        draws: list[int] = []

        def note_draws() -> None:
            draws.append(hash((generator_states(), trial.memory.generator_states())))

        return trial.play(actor, episode, after_call=note_draws).actions, draws

    episode, other = stage.rehearsal(0), stage.rehearsal(1)
    episode, other = episode[: len(other)], other[: len(episode)]
    try:
        actions, draws = play(episode)
        if not alike(actions, play(episode)[0]):
            return None
        for kept in _halves(episode.shape[2]):
            mixed = np.where(~kept[:, None] & stage.batch.private_columns, other, episode)
            moved, their_draws = play(mixed)
            if not alike(actions[:, :, kept], moved[:, :, kept]):
                return True if their_draws == draws else None
    except Exception:  # made-up rows may be ones that the policy rejects
        return None
    return False


def _halves(n: int) -> Iterator[NDArray[np.bool_]]:
    """Sets of agents such that, of any two, some set holds the first and not the second."""
    for bit in range((n - 1).bit_length()):
        half = (np.arange(n) >> bit) % 2 == 0
        yield from (half, ~half)
