"""A trained model, together with the problem and the env options that it needs."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm

from mfgym.envs import Layout
from mfgym.errors import MfgymError
from mfgym.policies import Policy
from mfgym.problem import Problem, ProblemLike, load
from mfgym.training.deep_sets import DeepSetsPolicy


class TrainedPolicy(Policy):
    """What `Run.policy` is. `.model` is the Stable-Baselines3 model itself."""

    batched = True
    # Its run sets these, for its scores and its report.
    notes: tuple[str, ...] = ()
    learning_curve: list[dict[str, float]] | None = None

    def __init__(
        self,
        model: BaseAlgorithm,
        problem: Problem,
        acts_for: str,
        history: int,
        units: str = "normalized",
    ) -> None:
        self.model, self.problem = model, problem
        self.env_options: dict[str, Any] = {"units": units, "history": history}
        if units != "normalized":  # whose scales alone are the same for any number of agents
            self.env_options["scaled_for"] = problem
        self._action_bound = Layout(problem, units).action_bound
        # The Deep Sets actor is trained on the team, but each action depends on one row alone.
        self.acts_for = "agent" if isinstance(model.policy, DeepSetsPolicy) else acts_for

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], None]:
        """As in SB3. A per-agent policy takes any number of rows, flattened or not."""
        observation, policy = np.asarray(observation, dtype=np.float32), self.model.policy
        is_set = isinstance(policy, DeepSetsPolicy)
        width = getattr(policy, "row_size", None) or int(
            np.prod(policy.observation_space.shape or 0)
        )
        given = observation.shape[-1] if observation.ndim else 0
        if given == 0 or given % width or (self.acts_for == "team" and given != width):
            raise MfgymError(
                f"observation: expected {width} numbers for each {self.acts_for}, got shape "
                f"{observation.shape}. Make the env with the options {self.env_options}."
            )
        inputs = observation.reshape(-1, width)
        if is_set:
            with torch.no_grad():
                actions = policy(torch.tensor(inputs, device=policy.device)).cpu().numpy()
            actions = actions * self._action_bound.astype(np.float32)
        else:
            actions, _ = policy.predict(inputs, deterministic=deterministic)
        return actions.reshape(*observation.shape[:-1], -1), None

    def check_problem(self, problem: ProblemLike) -> None:
        """Refuse any problem but the one trained on; a per-agent policy allows another n."""
        problem = load(problem)
        keys = self.problem.differences(problem)
        if self.acts_for == "agent":
            keys = [key for key in keys if not key.endswith("n_agents")]
        if keys:
            raise MfgymError(
                f"This policy was trained on a problem that differs in {', '.join(keys)}. Score it "
                "on the problem.json in its run's folder, or train again on this problem."
            )
