"""The JAX env as a task hands it out."""

from typing import Any

import jax
import numpy as np

from mfgym.integrations.jax.env import Info, JaxEnv, State
from mfgym.suite.budget import Account

DECLARED = "its steps in the JAX env were declared by the learner, and not counted"
GRADIENTS = "gradients through the simulator"


class TaskJaxEnv(JaxEnv):
    """A derivative of a step is knowledge of the model, so asking for one is noted as help."""

    def __init__(self, account: Account, run_seed: int, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._account = account
        self._run_word = np.random.SeedSequence(run_seed).generate_state(1)[0]

    def _draw(self, key: jax.Array, stream: Any, count: int) -> jax.Array:
        """Runs share no noise, even if their trainer starts from a fixed key."""
        return super()._draw(jax.random.fold_in(key, self._run_word), stream, count)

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
