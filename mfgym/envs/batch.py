"""`Batch`, the engine under every interface: actions in, observations out, for many envs at once.

Its step converts the actions to physical units and calls `Simulator.step` in simulator.py. It then
checks for divergence, builds the observations, ends episodes and, if asked, tracks the regret.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from inspect import cleandoc
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike, NDArray

from mfgym.compat.pickles import options_of_pickled_env
from mfgym.control import typical_scales
from mfgym.control.modes import free_to_drift
from mfgym.control.system import mean_field_system
from mfgym.envs.actions import require_finite, shaped
from mfgym.envs.bounding import bounded
from mfgym.envs.clock import Clock, Mask, selected, set_clock
from mfgym.envs.consensus import Averaging
from mfgym.envs.layout import OBSERVATION_BOUND, Layout, Observations, observation_box
from mfgym.envs.noise import Seed
from mfgym.envs.observations import (
    AgentKalmanFilter,
    ObservationBuilder,
    check_history,
    expand_if_small,
)
from mfgym.envs.options import OPTIONS, EnvOptions, option_table
from mfgym.envs.scripted import ScriptedProblem, ScriptedSimulator
from mfgym.envs.simulator import Simulator
from mfgym.envs.space_info import space_info_text, with_space_info
from mfgym.envs.tracking import EpisodeLog, RegretTracker, TrackedEnv
from mfgym.envs.units import reward_factor, share_outside
from mfgym.errors import MfgymError, UnknownKeywordError, check_integer
from mfgym.problem import Array, Problem, ProblemLike, load

DEFAULT_EPISODE_STEPS = 200  # for an infinite horizon
TOLERATED_OUTSIDE = 0.002  # the share of the Riccati policy's actions that may leave the box
# In typical sizes. Learners fail silently near 1e10, and no sound policy comes near 1e6.
DIVERGENCE_FACTOR = 1e6
_ACTION_EFFECT_SHARE = 1e-3  # the limit is then at least 1,000 steps of a full action


class Step(NamedTuple):
    """The result of `Batch.step`. Every array is fresh."""

    rows: Observations  # (envs, n, row_size): each agent's observation
    cost: Array  # (envs,): the team's, physical and undiscounted
    agent_rewards: Array | None  # (envs, n), or None where all get -cost * reward_scale
    terminated: Mask
    truncated: Mask
    diverged: Mask


class Batch:
    """`num_envs` episodes of one problem, with no autoreset.

    `keywords` are the options below. `Layout` explains units, action_levels and scaled_for, and
    `Consensus` its option. With a reward other than the team's, a step fills `agent_rewards`.

    Actions are never clipped. An episode in which a state with a cost passes a million times its
    typical size is flagged `diverged` from then on, but runs to its end: diverging never pays.
    """

    __doc__ = f"{cleandoc(__doc__ or '')}\n\n{option_table()}"
    serves_pettingzoo = False

    def __init__(self, problem: ProblemLike, num_envs: int = 1, **keywords: Any) -> None:
        if unknown := keywords.keys() - OPTIONS.keys():
            raise UnknownKeywordError(
                f"{min(unknown)}: unknown option; the env options are {', '.join(OPTIONS)}. "
                "Set a problem's keys with mfgym.load(problem, key=value)."
            )
        self.options = options = EnvOptions(**keywords)
        self.dtype = options.dtype
        self.problem = problem = load(problem)
        attribution = None if options.reward == "team" else options.reward
        self.simulator: Simulator
        if isinstance(problem, ScriptedProblem):
            if options.track_regret:
                raise MfgymError(f"The probe {problem.name} has no regret to track or to score.")
            self.simulator = ScriptedSimulator(problem, num_envs, attribution)
        else:
            self.simulator = Simulator(problem, num_envs, attribution)
        self.num_envs = self.simulator.num_envs
        self.layout = Layout(problem, options.units, options.action_levels, options.scaled_for)
        self.reward_scale = reward_factor(options.reward_scale, self.layout.scaled_for)
        kalman_filter = AgentKalmanFilter(self.simulator) if options.kalman else None
        averaging = None
        if options.consensus is not None:
            averaging = Averaging(options.consensus, problem)
            self.options = replace(options, consensus=averaging.as_dict)
        check_history(options, self.layout, self.num_envs)
        self._builder = ObservationBuilder(
            self.simulator, self.layout, averaging, options.history, kalman_filter, self.dtype
        )
        self.row_size = self._builder.row_size

        self._divergence = DivergenceTest(problem)
        self._action_shape = (self.num_envs, problem.n_agents, problem.du)
        self._action_scale = expand_if_small(
            np.atleast_2d(self.layout.action_scale).T[:, None], *self._action_shape[:2]
        )
        # In physical units. A clipped float32 falls just short of the box.
        self._edge = self._action_scale * self.layout.action_bound[:, None, None] * (1 - 1e-6)
        self._horizon = problem.steps if problem.finite else -1
        self._elapsed: Clock = 0
        self._diverged = np.zeros(self.num_envs, dtype=bool)
        self._any_diverged = False
        self.may_have_ended = False  # if not, the latest step ended no episode
        self._trackers: dict[int, RegretTracker] = {}
        self.set_episode_steps(options.episode_steps or usual_steps(problem))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "options" not in state:
            self.options = EnvOptions(**options_of_pickled_env(state))

    @np.errstate(over="ignore", invalid="ignore")  # overflow is reported as divergence
    def step(self, actions: ArrayLike, active: Mask | None = None) -> Step:
        """Apply `actions` (envs, n, du).

        Envs outside `active` may have ended. Their results mean nothing: reset them next.
        """
        simulator, tracker = self.simulator, self.tracker
        elapsed = self._elapsed if active is None else np.where(active, self._elapsed, 0)
        if (elapsed if isinstance(elapsed, int) else elapsed.max()) >= self.episode_steps:
            raise MfgymError("step() came after the end of the episode: call reset() first.")
        actions = shaped(actions, self._action_shape)
        if self.layout.action_levels:
            actions = self.layout.off_grid(actions)  # from indexes to values
        if not float(np.vdot(actions, actions)) < np.inf:  # a quick test, which NaN fails too
            require_finite(actions)

        np.multiply(actions.transpose(2, 0, 1), self._action_scale, out=simulator.u)
        if tracker is not None:
            tracker.before_step()
        cost = simulator.step(simulator.u, active)
        self._elapsed = elapsed = elapsed + 1
        agent_costs = simulator.agent_costs
        rewards = None if agent_costs is None else agent_costs * -self.reward_scale

        diverged = self._divergence.check(simulator.x, cost)
        if diverged is not None:
            self._diverged |= diverged
            self._any_diverged = bool(self._diverged.any())
            cost[np.isnan(cost)] = np.inf
            if rewards is not None:
                rewards[~np.isfinite(rewards)] = -np.inf

        self._builder.advance(elapsed)
        observations = self._builder.observations(clip=self._any_diverged or diverged is not None)

        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        at_horizon = simulator.clock == self._horizon  # a plain bool while all envs agree
        at_limit = elapsed == self.episode_steps
        self.may_have_ended = at_horizon is not False or at_limit is not False
        if self.may_have_ended:
            terminated[:] = at_horizon
            truncated[:] = at_limit & ~terminated

        if tracker is not None:
            tracker.after_step(elapsed - 1, cost, self._count_at_edge(), active)
            if self._any_diverged and not self.problem.finite:
                capped = (abs(observations) >= OBSERVATION_BOUND).any(axis=(1, 2))
                tracker.mark_capped(elapsed - 1, capped & self._diverged)
            if self.may_have_ended:
                tracker.end_episodes(terminated | truncated, self._diverged, active)
        if self.options.bounded_observations:
            observations = bounded(observations)
        return Step(observations, cost, rewards, terminated, truncated, self._diverged.copy())

    def reset(
        self, seeds: Sequence[Seed] | None = None, mask: ArrayLike | None = None
    ) -> Observations:
        """Start an episode in the envs that `mask` selects (None: all), and observe all envs.

        `seeds` has an entry for each env. An env with None continues its stream of noise.
        """
        mask = self._checked_mask(mask)
        self.simulator.reset(seeds, mask)
        return self._start_episodes(mask, placed=False)

    def restart(self, t: ArrayLike, x: ArrayLike, mask: ArrayLike | None = None) -> Observations:
        """Like `reset`, but at the steps `t` (envs,) and the physical states `x` (dx, envs, n).

        The history and the Kalman estimate begin afresh, as does the count to `episode_steps`.
        """
        self._check_restart()
        mask = self._checked_mask(mask)
        self.simulator.restart(t, x, mask)
        return self._start_episodes(mask, placed=True)

    def info(self, step: Step | None) -> dict[str, NDArray[Any]]:
        """What each interface reports, by env: of the latest step, or with None of a reset."""
        if step is None:
            info = {"cost": np.zeros(self.num_envs), "diverged": np.zeros(self.num_envs, bool)}
        else:
            info = {"cost": step.cost, "diverged": step.diverged}
        if self.tracker is not None:
            info["regret"] = np.zeros(self.num_envs) if step is None else self.tracker.regret
        return info

    def agent_rewards(self, step: Step) -> Array:
        """Each agent's reward (envs, n), whether it is its own or the team's."""
        if step.agent_rewards is not None:
            return step.agent_rewards
        return np.repeat(step.cost[:, None] * -self.reward_scale, self.problem.n_agents, axis=1)

    def set_episode_steps(self, episode_steps: int) -> None:
        """Change the episodes' length before a reset. Each length has its own tracked regret."""
        self.episode_steps = steps = check_integer("episode_steps", episode_steps, 1)
        if self.options.track_regret and steps not in self._trackers:
            setting = TrackedEnv(
                self.sharing_is_limited,
                self.layout.units,
                self.layout.action_levels,
                self.layout.scaled_for,
                self.dtype,
                self.options.stored(self.problem),
            )
            self._trackers[steps] = RegretTracker(self.simulator, steps, setting)
        self.tracker = self._trackers.get(steps)

    @property
    def policy_options(self) -> dict[str, Any]:
        """What to pass to `mfgym.score` with a policy that was trained here."""
        return self.options.for_policy

    @property
    def episode_log(self) -> EpisodeLog | None:
        return None if self.tracker is None else self.tracker.episode_log

    def observation_space(self, agents: int) -> Box:
        """The space of this many agents' observations, flattened."""
        return self._box(agents, self.options.bounded_observations)

    def state_space(self, bounds_state: bool) -> Box:
        """That of all the observations, flattened."""
        return self._box(self.problem.n_agents, bounds_state or self.options.bounded_observations)

    def _box(self, agents: int, is_bounded: bool) -> Box:
        bound = 1.0 if is_bounded else OBSERVATION_BOUND
        box = observation_box(agents * self.row_size, dtype=self.dtype, bound=bound)
        return with_space_info(box, self.space_info)

    def action_space(self, agents: int) -> Space[Any]:
        """The space of this many agents' actions, flattened."""
        return with_space_info(self.layout.action_space(agents), self.space_info)

    @cached_property
    def row_space(self) -> Box:
        return self.observation_space(1)

    @cached_property
    def space_info(self) -> str:
        """What the spaces carry into a model: see space_info.py."""
        return space_info_text(self.layout.scaled_for, self.options, self.serves_pettingzoo)

    @property
    def sharing_is_limited(self) -> bool:
        """Whether others' observations could tell an agent something useful that it must not know.

        If not, the best policy needs nothing from them, so a centralised policy gains nothing.
        """
        problem = self.problem
        withheld = problem.sharing == "none" or (problem.noisy and problem.sharing == "mean_field")
        return problem.n_agents > 1 and (withheld or self.options.consensus is not None)

    @property
    def private_columns(self) -> NDArray[np.bool_]:
        """Which columns of an agent's observation hold what no other agent is told."""
        return self._builder.private_columns

    @np.errstate(over="ignore", invalid="ignore")
    def _start_episodes(self, mask: Mask | None, placed: bool) -> Observations:
        if self.tracker is not None:
            self.tracker.start(mask, placed, self._diverged)
        self._elapsed = set_clock(self._elapsed, 0, mask)
        self._diverged[selected(mask)] = False
        self._any_diverged = bool(self._diverged.any())
        self._builder.start(mask)
        observations = self._builder.observations(clip=self._any_diverged or mask is not None)
        return bounded(observations) if self.options.bounded_observations else observations

    def _count_at_edge(self) -> NDArray[np.int64] | int:
        """How many components of each env's last actions lie at the box's edge or beyond."""
        at_edge = abs(self.simulator.u) >= self._edge
        count = int(np.count_nonzero(at_edge))  # much faster than a count by env
        return count if self.num_envs == 1 or not count else at_edge.sum(axis=(0, 2))

    def _check_restart(self) -> None:
        if self.tracker is not None and self.problem.noisy:
            raise MfgymError(
                "track_regret: under noisy observation, regret is measured with a filter that "
                "knows how episodes start, so it has no meaning after a chosen start. Leave out "
                "one of the two, or set the problem's init_mean and Sigma_X."
            )

    def _checked_mask(self, mask: ArrayLike | None) -> Mask | None:
        if mask is None:
            return None
        mask = np.asarray(mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise MfgymError(
                f"The mask must be a bool array of shape ({self.num_envs},); "
                f"got {mask.dtype} of shape {mask.shape}."
            )
        return None if mask.all() else mask


class DivergenceTest:
    """Compares each component with its own centre and size, so neither origin nor units matter.

    A component that may drift at no cost has no limit, and the step's cost is watched instead.
    """

    def __init__(self, problem: Problem) -> None:
        scales, system = typical_scales(problem), mean_field_system(problem)
        effects = [
            abs(agent_type.B).max(axis=0) @ scales.action_bound for agent_type in problem.types
        ]
        size = np.maximum(scales.state_std, _ACTION_EFFECT_SHARE * np.max(effects, axis=0))
        free = free_to_drift(problem)
        self._centre = scales.state_mean[:, None, None]
        self._limit = np.where(free, np.inf, DIVERGENCE_FACTOR * size)[:, None, None]
        self._cost_limit = np.inf
        if free.any():
            weights = np.max([np.diag(agent_type.Q[0]) for agent_type in problem.types], axis=0)
            mean_weights = np.diag(system.cost.weight[0])[: system.size]
            weights = weights + mean_weights.reshape(-1, problem.dx).sum(axis=0)
            action_cost = np.diag(system.R[0]) @ np.tile(scales.action_bound, problem.n_types) ** 2
            self._cost_limit = DIVERGENCE_FACTOR**2 * (weights @ size**2 + action_cost)
        margin = float(np.min(DIVERGENCE_FACTOR * size - abs(scales.state_mean)))
        self._safe_square = max(margin, 0) ** 2

    def check(self, x: Array, cost: Array) -> Mask | None:
        """The envs that have diverged, or None if no state is even near a limit."""
        # One sum of squares clears all envs at once in the usual case. NaN fails it too.
        if float(np.vdot(x, x)) <= self._safe_square:
            return None
        return self.outside(x, cost)

    def outside(self, x: Array, cost: Array, xp: Any = np) -> Mask:
        """The envs that have diverged. `xp` is NumPy or JAX's."""
        inside = (abs(x - xp.asarray(self._centre)) <= xp.asarray(self._limit)).all(axis=(0, 2))
        return ~(inside & (cost <= self._cost_limit))


def problem_from(problem: ProblemLike | None, keys: dict[str, Any]) -> Problem:
    if problem is None and not keys:
        raise MfgymError(
            "No problem was given: pass problem= a task's name, a file, a dict or a Problem, "
            "or pass the problem's keys as keywords."
        )
    return Problem(**keys) if problem is None else load(problem, **keys)


def usual_steps(problem: Problem) -> int:
    if isinstance(problem, ScriptedProblem):
        return problem.script.steps
    return problem.steps if problem.finite else DEFAULT_EPISODE_STEPS


def warn_of_narrow_box(layout: Layout) -> None:
    if layout.units == "neutral":
        return
    share = share_outside(layout.scaled_for, layout.action_units * layout.action_bound)
    if share > TOLERATED_OUTSIDE:
        warnings.warn(
            f"{share:.1%} of the Riccati policy's actions lie outside this action space, so a "
            f"learner that keeps to it cannot reach the optimum. In {layout.units} units the "
            'box is sized for a large population: use units="neutral".',
            stacklevel=4,
        )
