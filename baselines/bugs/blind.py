"""Ten bugs from public reports, each put into a sound learner by an edit of its source.

They were chosen without regard to the probes: the first reports that searches for bugs in PPO
gave, of those that are real bugs and can be made in one of these two learners.
"""

import sys
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from mfgym.suite import Task

ROOT = Path(__file__).parents[2]
TORCH, JAX = "baselines/recurrent_ppo.py", "train_scripts/jax_ppo.py"
TRAINERS = {TORCH: "train", JAX: "enter_suite"}


class Edit(NamedTuple):
    what: str
    report: str  # on github.com
    file: str
    old: str
    new: str


EDITS = {
    "stale_returns": Edit(
        "the critic's target leaves out the advantage",
        "vwxyzjn/cleanrl/pull/337",
        JAX,
        "returns=advantages + values[:-1]",
        "returns=values[:-1]",
    ),
    "masked_baseline": Edit(
        "the state's own value is discounted and masked too",
        "AI4Finance-Foundation/ElegantRL/issues/183",
        TORCH,
        "settings.gamma * next_value - values[step]",
        "settings.gamma * (next_value - values[step]) * (step < len(rewards) - 1)",
    ),
    "value_before_last": Edit(
        "a rollout bootstraps from the last value but one",
        "tensorflow/agents/issues/953",
        JAX,
        "[rollout.observations, last_observations[None]]",
        "[rollout.observations, rollout.observations[-1:]]",
    ),
    "trace_lost": Edit(
        "GAE reads the present advantage for the next one",
        "4kasha/CartPole_PPO/issues/1",
        TORCH,
        "settings.gae_lambda * next_advantage",
        "settings.gae_lambda * advantages[step]",
    ),
    "ratio_of_one": Edit(
        "the probability ratio is always 1, so nothing is clipped",
        "tensorforce/tensorforce/issues/312",
        JAX,
        "ratio = jnp.exp(log_ratio)",
        "ratio = jnp.exp(log_ratio - jax.lax.stop_gradient(log_ratio))",
    ),
    "normalised_targets": Edit(
        "the critic learns normalised returns, and its values are used as they are",
        "marlbenchmark/on-policy/pull/13",
        TORCH,
        "(values - batch.returns)",
        "(values - (batch.returns - batch.returns.mean()) / batch.returns.std())",
    ),
    "normalised_by_axis": Edit(
        "advantages are normalised along one axis only",
        "tensorflow/agents/issues/651",
        TORCH,
        "(batch.advantages - batch.advantages.mean()) / (batch.advantages.std() + 1e-8)",
        "(batch.advantages - batch.advantages.mean(1, True)) / batch.advantages.std(1, True, True)",
    ),
    "normalised_late": Edit(
        "only the clipped term has normalised advantages",
        "pytorch/rl/pull/1033",
        TORCH,
        "torch.min(ratio * advantages,",
        "torch.min(ratio * batch.advantages,",
    ),
    "clipped_action_stored": Edit(
        "the clipped action is stored with the unclipped one's probability",
        "kuds/mesozoic-labs/pull/408",
        TORCH,
        "actions.append(action)",
        "actions.append(action.clamp(-box, box))",
    ),
    "value_loss_unscaled": Edit(
        "the critic's loss is not divided by the number of minibatches",
        "AechPro/rlgym-ppo/pull/28",
        TORCH,
        "return settings.value_weight *",
        "return settings.minibatches * settings.value_weight *",
    ),
}


def edited_source(edit: Edit) -> str:
    source = (ROOT / edit.file).read_text(encoding="utf-8")
    if source.count(edit.old) != 1:
        raise ValueError(f"expected {edit.file} to hold this once: {edit.old}")
    return source.replace(edit.old, edit.new)


def train(task: Task, seed: int, gamma: float, gae_lambda: float, bug: str) -> Any:
    edit = EDITS[bug]
    module = sys.modules["edited"] = ModuleType("edited")
    exec(edited_source(edit), vars(module))
    return getattr(module, TRAINERS[edit.file])(task, seed, gamma, gae_lambda)
