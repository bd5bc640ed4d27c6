"""The JAX env as a task hands it out."""

import copy
from typing import Any

import jax
import numpy as np

from mfgym.integrations.jax.env import Info, JaxEnv, State, checked_key
from mfgym.suite.account import Account

GRADIENTS = "gradients through the simulator"


@jax.tree_util.register_pytree_node_class
class TaskJaxEnv(JaxEnv):
    """A derivative of a step is knowledge of the model, so asking for one is noted as help.

    It mixes the run's seed into every key, so that runs share no noise even if their trainer starts
    from a fixed key. That seed is its one leaf as a pytree: a jitted function that takes the env
    as an argument is then the same program for all seeds, and is compiled once.
    """

    def __init__(self, account: Account, run_seed: int, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._account = account
        self._run_word = np.random.SeedSequence(run_seed).generate_state(1)[0]
        self._original = self  # the copies that JAX makes hold traced seeds

    def reset(self, key: jax.Array) -> tuple[jax.Array, State]:
        return JaxEnv.reset(self._original, self._with_run_seed(key))

    def step(
        self, key: jax.Array, state: State, actions: Any, *, autoreset: bool = True
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
        key = self._with_run_seed(key)
        return JaxEnv.step(self._original, key, state, actions, autoreset=autoreset)

    def _with_run_seed(self, key: jax.Array) -> jax.Array:
        return jax.random.fold_in(checked_key(key), self._run_word)

    def tree_flatten(self) -> tuple[list[Any], "TaskJaxEnv"]:
        return [self._run_word], self._original

    @classmethod
    def tree_unflatten(cls, original: "TaskJaxEnv", leaves: list[Any]) -> "TaskJaxEnv":
        env = copy.copy(original)
        (env._run_word,) = leaves
        return env

    def advance(
        self, state: State, actions: jax.Array, numbers: jax.Array
    ) -> tuple[State, jax.Array, Info]:
        @jax.custom_jvp
        def identity(values: Any) -> Any:
            return values

        @identity.defjvp
        def differentiate(values: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
            self._account.note("help", GRADIENTS)
            return identity(*values), tangents[0]

        x, actions = identity((state.x, actions))
        return super().advance(state._replace(x=x), actions, numbers)
