"""The interface through which every policy is played."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any


class Policy(ABC):
    """A policy that says how it is to be called, so that `score` has nothing to assume.

    Subclass it and write `predict`. Many episodes then run side by side, which is fastest.

    acts_for:    "agent": an entry of the batch is one agent's observation. "team": it is all the
                 agents' observations, flattened as in the Gymnasium env.
    env_options: those that it was trained with, such as {"units": "neutral"}.

    >>> class PullBack(mfgym.Policy):
    ...     env_options = {"units": "normalized"}
    ...
    ...     def predict(self, observation, state=None, episode_start=None, deterministic=True):
    ...         return -0.1 * observation[:, :1], None
    >>> mfgym.score(PullBack(), "Coupled").assumed
    ()
    """

    acts_for: str = "agent"
    env_options: Mapping[str, Any] = MappingProxyType({})
    batched = True  # any other object can say this too, and is then played as a Policy

    @abstractmethod
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Map a batch of observations to (actions, state), as Stable-Baselines3's models do.

        Each entry's action must depend on that entry alone. All memory goes into `state`, which
        is None when the episodes begin and comes back at the next step.
        """
