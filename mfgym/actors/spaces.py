"""What a policy's Gymnasium spaces say about whom it acts for."""

from typing import Any

from mfgym.envs import Batch
from mfgym.errors import MfgymError


def view_of_spaces(holder: Any, batch: Batch) -> str | None:
    """ "agent" or "team", after checking that the spaces are the env's; None if it has none."""
    shape = getattr(getattr(holder, "observation_space", None), "shape", None)
    if shape is None:
        return None
    n, size = batch.problem.n_agents, batch.row_size
    if shape not in ((size,), (n * size,)):
        raise MfgymError(
            f"policy: expected a model for observations of shape ({size},) (one agent) or "
            f"({n * size},) (a team of {n}), got {shape}. Score it on the problem, and with the "
            "env options, that it was trained with. If it was trained under wrappers, evaluate it "
            "under them, in an env made with track_regret=True."
        )
    expected = batch.action_space(shape[0] // size)
    space = getattr(holder, "action_space", expected)
    if space != expected:
        raise MfgymError(
            f"policy: expected a model with the action space {expected}, got {space}. "
            "Score it on the problem, and with the units, that it was trained with."
        )
    return "agent" if shape == (size,) else "team"
