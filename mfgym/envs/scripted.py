"""Problems that follow a script in place of the model's equations, as `mfgym check`'s probes do.

Such a problem goes wherever another does, so every interface serves it with no code of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfgym.envs.clock import Mask, set_clock
from mfgym.envs.equations import Values
from mfgym.envs.noise import NoiseStreams, Seed
from mfgym.envs.simulator import Simulator
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem


class Script(ABC):
    """The rules for a team in which each agent's action is one number.

    A state is (state_size, envs, agents), and a draw (draw_size, envs, agents) standard normal
    numbers. The step `t` is (envs, 1), and actions and costs are (envs, agents). `xp` is NumPy or
    JAX's.
    """

    name: str
    n_agents = 2
    steps = 4
    terminates = True  # or else a time limit ends its episodes
    observation_size: int
    state_size: int
    draw_size = 2
    box: float  # the bound on an env's continuous actions
    unit: float  # the continuous action that the script takes for 1
    grid: float  # the bound on discrete actions, which are in the script's own units

    @abstractmethod
    def start(self, draw: Values, xp: Any) -> Values:
        """An episode's first state."""

    def carry_over(self, last: Values, first: Values, xp: Any) -> Values:
        """The first state, where an episode follows one that has ended in the state `last`."""
        return first

    @abstractmethod
    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        """(observation_size, envs, agents)."""

    @abstractmethod
    def step(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        """The next state, and each agent's cost."""


class ScriptedProblem(Problem):
    """Its matrices give only its sizes, and make `reward_scale="auto"` equal to 1."""

    script: Script

    def __init__(self, script: Script) -> None:
        size = script.observation_size
        super().__init__(
            name=script.name,
            n_agents=script.n_agents,
            horizon=script.steps if script.terminates else "inf",
            sharing="none",
            A=np.zeros((size, size)),
            B=np.ones((size, 1)),
            Q=1 / (16 * size),
            R=1,
            Sigma_X=1,
            Sigma_W=1,
        )
        object.__setattr__(self, "script", script)

    def replace(self, /, **keys: Any) -> Problem:
        if keys == {"n_agents": self.n_agents}:
            return self
        raise MfgymError(f"{min(keys)}: the probe {self.name} is played as it is. Leave that out.")

    def __reduce__(self) -> tuple[Any, ...]:
        return ScriptedProblem, (self.script,)


class ScriptedSimulator(Simulator):
    """`x` holds what the agents observe, and `state` all that the script keeps."""

    def __init__(self, problem: ScriptedProblem, num_envs: int, attribution: str | None) -> None:
        super().__init__(problem, num_envs, attribution)
        self.script = script = problem.script
        self.noise = NoiseStreams(self.num_envs, script.draw_size * script.n_agents)
        self.state = np.zeros((script.state_size, self.num_envs, script.n_agents))

    def step(self, u: Array, active: Mask | None = None) -> Array:
        self._require_started("step()")
        self.u[...] = u
        t, draw = self.t[:, None], self._draw(active)
        state, costs = self.script.step(t, self.state, self.u[0], draw, np)
        self.agent_costs = None if self._attribution is None else costs
        self.clock = set_clock(self.clock, self.clock + 1, active)
        self._move_to(state, active)
        return np.asarray(costs.mean(axis=1))

    def reset(self, seeds: Sequence[Seed] | None = None, mask: Mask | None = None) -> None:
        self.noise.seed(seeds, mask)
        first = self.script.start(self._draw(mask), np)
        has_ended = self.t[:, None] == self.script.steps
        following: Array = self.script.carry_over(self.state, first, np)
        self.clock = set_clock(self.clock, 0, mask)
        self._move_to(np.where(has_ended, following, first), mask)

    def restart(self, t: ArrayLike, x: ArrayLike, mask: Mask | None = None) -> None:
        raise MfgymError(f"The probe {self.script.name} cannot start at a chosen state.")

    def _draw(self, mask: Mask | None) -> Array:
        size, agents = self.script.draw_size, self.script.n_agents
        return self.noise.take(size * agents, mask).reshape(-1, size, agents).swapaxes(0, 1)

    def _move_to(self, state: Array, mask: Mask | None) -> None:
        self.state = state if mask is None else np.where(mask[:, None], state, self.state)
        self.x[...] = self.script.observe(self.t[:, None], self.state, np)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"script": self.script, "state": self.state}
