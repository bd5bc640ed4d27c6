"""The policies that mfgym computes from a problem, each with Stable-Baselines3's `predict`."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.control import solve
from mfgym.control.kalman import corrected, filters, policy_filter, predicted
from mfgym.control.linear import (
    LinearGains,
    exploration_std,
    linear_cost,
    linear_gradient,
    optimal_gains,
    require_full_observation,
)
from mfgym.control.moments import infinite_horizon_path
from mfgym.control.selfish import selfish_gains
from mfgym.envs import Layout
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.policies.interface import Policy
from mfgym.problem import Array, Problem, ProblemLike, at, load

Index = slice | NDArray[np.intp]
State = tuple[Array, ...]


class RowPolicy(Policy):
    """A policy in which each agent acts from its own observation and its own memory.

    A subclass implements `act`, and sets `memory_size` if it has to remember anything. With
    `action_levels`, each action is rounded to that env option's grid.
    """

    batched = True  # said here, so that a subclass with memory of its own does not inherit it
    memory_size = 0

    def __init__(
        self, problem: ProblemLike, units: str = "normalized", *, action_levels: int | None = None
    ) -> None:
        self.problem = load(problem)
        self.layout = Layout(self.problem, units, action_levels)
        self.env_options: dict[str, Any] = {"units": units}
        if action_levels is not None:
            self.env_options["action_levels"] = action_levels

    @abstractmethod
    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        """Map agents' observations (m, row_size) to physical actions (m, du).

        `memory` (m, memory_size) is zero when an episode starts, and is updated in place.
        """

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[Any], State | None]:
        """Return (action, state) for an agent's or a team's flat observation, or a batch of them.

        Pass `state` back in at the next step. `episode_start` has one flag for each entry of the
        batch, and clears that entry's memory.
        """
        observation = np.asarray(observation)
        size, n = self.layout.row_size, self.problem.n_agents
        if observation.ndim == 0 or observation.shape[-1] not in (size, n * size):
            raise MfgymError(
                f"observation: expected a last axis of {size} (one agent's) or {n * size} "
                f"({n} agents'), got shape {observation.shape}. Build the policy for the env's "
                "problem, and leave out any history or Kalman columns."
            )
        observations = observation.reshape(-1, size)
        memory = self._recall(state, episode_start, len(observations))
        actions = self.layout.actions_for(
            observations, self.act(observations, memory, deterministic)
        )
        width = observation.shape[-1] // size * self.problem.du
        is_discrete = width == 1 and self.layout.action_levels  # that space has no axis
        shape = observation.shape[:-1] + (() if is_discrete else (width,))
        return actions.reshape(shape), (memory,) if self.memory_size else None

    def check_problem(self, problem: Problem) -> None:
        """Refuse a problem whose observations or actions this policy would misread."""
        theirs = Layout(problem, self.layout.units, self.layout.action_levels)
        if not (self.problem.is_resized(problem) or self.layout.matches(theirs)):
            raise MfgymError(
                f"{type(self).__name__} was built for a problem with other observations or units "
                f"(it differs in {', '.join(self.problem.differences(problem))}). Build it for "
                'this problem, or, to study a wrong model of the same shape, with units="physical".'
            )

    def groups(
        self, observations: Observations, clock: Array | None = None
    ) -> Iterator[tuple[int, int, Index]]:
        """Yield (step, type, index) for each set of observations with the same gains.

        An infinite horizon's show no time, so the step is `clock` (m,), or 0 without one.
        """
        if not len(observations):
            return
        if self.problem.finite:
            steps = self.layout.step_of(observations)
        else:
            steps = np.zeros(len(observations), int) if clock is None else clock.astype(int)
        n_types = self.problem.n_types
        keys = steps * n_types + self.layout.type_of(observations)
        if keys.min() == keys.max():
            yield (*divmod(int(keys[0]), n_types), slice(None))
            return
        for key in np.unique(keys):
            yield (*divmod(int(key), n_types), np.flatnonzero(keys == key))

    def _recall(self, state: State | None, episode_start: ArrayLike | None, count: int) -> Array:
        shape = (count, self.memory_size)
        if state is None or not self.memory_size:
            return np.zeros(shape)
        memory = np.array(state[0], dtype=np.float64)
        if memory.shape != shape:
            raise MfgymError(
                f"state: expected an array of shape {shape} in a tuple, got {memory.shape}. "
                "Pass the state that the last call returned for the same agents, or None."
            )
        if episode_start is not None:
            flags = np.asarray(episode_start, dtype=bool).ravel()
            if not flags.size or count % flags.size:
                raise MfgymError(
                    f"episode_start: expected one flag for each observation, got {flags.size} "
                    f"flags for {count} agents."
                )
            memory[np.repeat(flags, count // flags.size)] = 0.0
        return memory


def block(index: int, width: int) -> slice:
    """Where one type's entries lie in a vector that stacks `width` entries for each type."""
    return slice(index * width, (index + 1) * width)


class RiccatiPolicy(RowPolicy):
    """u_i = Kx e_i + Kz z + k, where e_i is the agent's estimate of x_i - z.

    With full observation e_i is exact. With noisy observation it comes from a Kalman filter,
    carried in `predict`'s state:

        e_i <- e_i + L_t (y_i - m - Cx e_i);   act;   e_i <- (A + B Kx) e_i

    m is the mean measurement where that is shared, and (Cx + Cz) z otherwise. With sharing="none",
    z is replaced by its expected path throughout.
    """

    def __init__(
        self, problem: ProblemLike, units: str = "normalized", *, action_levels: int | None = None
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        problem = self.problem
        self.gains = self._gains()
        unshared = problem.sharing == "none"
        self._path = None
        if unshared:
            self._path = infinite_horizon_path(problem, self.gains.Kz, self.gains.k)
        found = filters(problem, policy_filter(problem)) if problem.noisy else ()
        self._filter = [each.gains for each in found]
        # An infinite horizon's observations show no time, so the memory's last column counts steps.
        self._counts_steps = not problem.finite and (problem.noisy or unshared)
        self.memory_size = problem.dx if problem.noisy else 0
        if self._counts_steps:
            self.memory_size += 1

    def _gains(self) -> LinearGains:
        return optimal_gains(solve(self.problem))

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        problem, dx = self.problem, self.problem.dx
        actions = np.empty((len(observations), problem.du))
        for t, k, index in self.groups(observations, memory[:, -1] if self._counts_steps else None):
            group, agent_type = observations[index], problem.types[k]
            own = self.layout.read(group, "own").T
            Z = self._path.at(t)[:, None] if self._path else self.layout.read(group, "mean").T
            if problem.noisy:
                A, B, Cx = at(agent_type.A, t), at(agent_type.B, t), at(agent_type.Cx, t)
                measured = own - self._mean_measurement(group, Z, t, k)
                deviation = corrected(memory[index, :dx].T, measured, self._filter[k].at(t), Cx)
                effort = at(self.gains.Kx, t)[k] @ deviation
                memory[index, :dx] = predicted(deviation, effort, A, B).T
            else:
                deviation = own - Z[block(k, dx)]
            actions[index] = self.gains.action(t, k, deviation, Z).T
        if self._counts_steps:
            memory[:, -1] += 1
        return actions

    def _mean_measurement(self, observations: Observations, Z: Array, t: int, k: int) -> Array:
        """The mean measurement of type k, as far as the agent knows it."""
        problem, agent_type = self.problem, self.problem.types[k]
        if problem.sharing == "mean_observation":
            return self.layout.read(observations, "mean_reading").T[block(k, problem.dy)]
        return at(agent_type.Cx, t) @ Z[block(k, problem.dx)] + at(agent_type.Cz, t) @ Z


class LinearPolicy(RowPolicy):
    """u_i = Kx (x_i - z) + Kz z + k + exploration * (a standard normal draw), in physical units.

    Gains have the shapes of `Solution.Kx`, `.Kz` and `.k`, with or without the time axis.
    `exploration` is a standard deviation: a number, or one for each action component. `predict`
    adds the noise unless `deterministic` is true; `cost` and `gradient` always count it.
    `units` are those of the observations and actions that `predict` handles.
    """

    def __init__(
        self,
        problem: ProblemLike,
        Kx: ArrayLike = 0,
        Kz: ArrayLike = 0,
        k: ArrayLike = 0,
        exploration: ArrayLike = 0,
        units: str = "normalized",
        seed: int = 0,
        *,
        action_levels: int | None = None,
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        require_full_observation(self.problem, "LinearPolicy")
        self.gains = LinearGains.build(self.problem, Kx, Kz, k)
        self.exploration = exploration_std(self.problem, exploration)
        self._generator = np.random.default_rng(seed)

    def cost(self) -> float:
        """The exact expected cost; inf if the horizon is infinite and the loop unstable."""
        return linear_cost(self.problem, self.gains, self.exploration)

    def gradient(self) -> LinearGains:
        """The exact gradient of `cost()`, in the shapes of `self.gains`."""
        return linear_gradient(self.problem, self.gains, self.exploration)

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        actions = np.empty((len(observations), self.problem.du))
        for t, k, index in self.groups(observations):
            x, Z = (self.layout.read(observations[index], field).T for field in ("own", "mean"))
            actions[index] = self.gains.action(t, k, x - Z[block(k, len(x))], Z).T
        if not deterministic and self.exploration.any():
            actions += self.exploration * self._generator.standard_normal(actions.shape)
        return actions


class SelfishPolicy(RiccatiPolicy):
    """The mean-field game's equilibrium: each agent minimises its own cost, given z and v.

    It differs from `RiccatiPolicy` only in Kz and k, and shares its filter under noisy
    observation. Raises `MfgymError` where the game has no equilibrium, or more than one.
    """

    def _gains(self) -> LinearGains:
        return selfish_gains(self.problem)


class ZeroPolicy(RowPolicy):
    """u_i = 0: the system left to itself."""

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        return np.zeros((len(observations), self.problem.du))


class RandomPolicy(RowPolicy):
    """Each action is uniform on the action space, whatever `deterministic` says."""

    def __init__(
        self,
        problem: ProblemLike,
        units: str = "normalized",
        seed: int = 0,
        *,
        action_levels: int | None = None,
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        self._generator = np.random.default_rng(seed)

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        draws = self._generator.uniform(-1.0, 1.0, (len(observations), self.problem.du))
        layout = self.layout
        if layout.action_levels:  # so that rounding gives the grid's ends their full share
            draws *= layout.action_levels / (layout.action_levels - 1)
        return draws * (layout.action_bound * layout.action_units[layout.type_of(observations)])


class PrintedPolicy(RowPolicy):
    """Theorem 2 of Arabneydi and Mahajan (2015) as printed, which is not optimal.

        u_i = Kx (s_i - z) + Kz z + k
        s_i <- A s_i + B u_i + L_t (y_i - Cx s_i - Cz z),    L_t the predictor gain

    The filter omits D z, and the action ignores the current measurement. The paper has no
    initial mean and no drift: where a problem has them, s_i starts at one and moves with the other.
    """

    def __init__(
        self, problem: ProblemLike, units: str = "normalized", *, action_levels: int | None = None
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        if not self.problem.noisy:
            raise MfgymError(
                "The printed policy is a filter for noisy observation, and this problem has no "
                "Sigma_V. With full observation the paper's controller is the policy 'riccati'."
            )
        if self.problem.sharing == "none":
            raise MfgymError(
                'The printed policy needs the mean-field, which sharing="none" hides. '
                "Set sharing=\"mean_field\", or use the policy 'riccati'."
            )
        self.solution = solve(self.problem)
        self._filter = [each.gains for each in filters(self.problem, "local")]
        self.memory_size = self.problem.dx + 1  # s_i - init_mean, then a count of the steps

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        problem = self.problem
        actions = np.empty((len(observations), problem.du))
        for t, k, index in self.groups(observations, memory[:, -1]):
            agent_type, L = problem.types[k], self._filter[k].at(t)
            y, Z = (self.layout.read(observations[index], field).T for field in ("own", "mean"))
            estimate = (memory[index, :-1] + agent_type.init_mean).T
            u = self.solution.gains.action(t, k, estimate - Z[block(k, problem.dx)], Z)
            # The predictor gain is A L: the measurement enters after the action is chosen.
            estimate = corrected(estimate, y - at(agent_type.Cz, t) @ Z, L, at(agent_type.Cx, t))
            prediction = predicted(estimate, u, at(agent_type.A, t), at(agent_type.B, t)).T
            memory[index, :-1] = prediction + at(agent_type.drift, t) - agent_type.init_mean
            actions[index] = u.T
        memory[:, -1] += 1
        return actions
