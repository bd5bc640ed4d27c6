"""What a policy's Gymnasium spaces say about whom it acts for, and how it was trained."""

from typing import Any

from mfgym.envs import Batch, Layout
from mfgym.envs.stamp import Stamp
from mfgym.errors import MfgymError
from mfgym.problem import Problem


def with_trained_options(options: dict[str, Any], stamp: Stamp) -> dict[str, Any]:
    """The caller's env options, completed by those of training, which they must not contradict."""
    for key, trained in stamp.options.items():
        # Consensus changes how well the mean is known, and not what a column means.
        if key != "consensus" and options.get(key, trained) != trained:
            raise MfgymError(
                f"{key}: the model was trained with {key}={trained!r}, got {options[key]!r}. "
                "Leave the option out."
            )
    return {**stamp.options, **options}


def with_trained_scales(options: dict[str, Any], stamp: Stamp, problem: Problem) -> dict[str, Any]:
    """Other numbers of agents get the scales of training. Another problem must have them."""
    units, trained = stamp.options["units"], stamp.problem
    if "scaled_for" not in options and trained.is_resized(problem):
        return {**options, "scaled_for": trained}
    if not Layout(trained, units).matches(Layout(problem, units, None, options.get("scaled_for"))):
        raise MfgymError(
            "policy: it was trained on a problem with other rows or units (it differs in "
            f"{', '.join(trained.differences(problem)) or 'scaled_for'}). Score it on that "
            "problem, or try it on this one with scaled_for=that problem."
        )
    return options


def view_of_spaces(holder: Any, batch: Batch) -> str | None:
    """Whom it acts for, after checking that its spaces are the env's; None if it has none."""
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
