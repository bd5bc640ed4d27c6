"""Callbacks that measure the regret of any Stable-Baselines3 algorithm while it learns."""

import math
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from mfgym.errors import check_integer
from mfgym.problem import ProblemLike, load
from mfgym.scoring import score
from mfgym.scoring.result import logger_entries


class RegretCallback(BaseCallback):
    """Score the model at the start, every `every` team steps and at the end.

    Before the first `every` steps, it also scores after `first` and each time the steps double.
    Each score goes to SB3's logger under regret/, and so to TensorBoard, and into `.curve`.
    `options` go to `mfgym.score`, which reads the wrappers and env options from the model's env.
    """

    def __init__(
        self,
        problem: ProblemLike,
        every: int = 10_000,
        episodes: int = 10,
        seed: int = 1,
        first: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.problem = load(problem)
        self.every = check_integer("every", every, 1)
        self.first = self.every if first is None else check_integer("first", first, 1)
        self.curve: list[dict[str, float]] = []
        self._options = {"episodes": episodes, "seed": seed, **options}

    @property
    def team_size(self) -> int:
        """Of the training env, which may differ from that of the scored problem."""
        return getattr(self.training_env.unwrapped, "problem", self.problem).n_agents

    @property
    def team_steps(self) -> int:
        """Steps of a whole population so far. SB3 counts one step for each slot."""
        per_agent = math.prod(self.model.action_space.shape or ()) == self.problem.du
        return self.model.num_timesteps // (self.team_size if per_agent else 1)

    def record(self) -> None:
        """Add the present policy's score, in place of any earlier one at this step."""
        result = score(self.model, self.problem, **self._options)
        steps = self.team_steps
        if self.curve and self.curve[-1]["team_steps"] == steps:
            self.curve.pop()
        self.curve.append(result.curve_point(steps, self.team_size))
        for key, value in logger_entries(self.curve[-1]).items():
            self.logger.record(key, value)

    def _on_training_start(self) -> None:
        if self.curve and self.team_steps < self.curve[-1]["team_steps"]:
            self.curve = []  # another run has begun
        if not self.curve:
            self.record()
            self.logger.dump(self.model.num_timesteps)

    def _on_step(self) -> bool:
        now = self.team_steps
        last = self.curve[-1]["team_steps"]
        is_early = max(self.first, 2 * last) <= now < self.every
        if is_early or now // self.every > last // self.every:
            self.record()
        return True

    def _on_training_end(self) -> None:
        self.record()
        self.logger.dump(self.model.num_timesteps)


class AfterUpdates(BaseCallback):
    """Hand the model to `use` before each rollout, when it has learned from all earlier steps."""

    def __init__(self, use: Callable[[Any], None]) -> None:
        super().__init__()
        self._use = use

    def _on_rollout_start(self) -> None:
        self._use(self.model)

    def _on_step(self) -> bool:
        return True
