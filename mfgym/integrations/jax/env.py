"""The JAX env: its options and state, `reset` and `step`."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mfgym.control.modes import longest_episode
from mfgym.envs import Layout
from mfgym.envs.batch import (
    DivergenceTest,
    problem_from,
    usual_steps,
    warn_of_narrow_box,
)
from mfgym.envs.bounding import bounded
from mfgym.envs.observations import check_history
from mfgym.envs.options import DEFAULTS, OPTIONS, EnvOptions, flag, split_options
from mfgym.envs.precision import precision_warning
from mfgym.envs.units import reward_factor
from mfgym.errors import MfgymError
from mfgym.integrations.jax.random_numbers import draw, only_if
from mfgym.integrations.jax.team import (
    ENABLE_X64,
    ArrayNamespace,
    Priors,
    RegretTracker,
    Team,
    as_batch,
    measured_columns,
    observations,
)
from mfgym.problem import ProblemLike

# The other interfaces' keywords, and what to do in their place.
OTHER_KEYWORDS = {
    "render_mode": "Leave it out, and draw the policy with mfgym.plots.plot_trajectories.",
    "max_episode_steps": "Use episode_steps.",
    "num_envs": "Apply jax.vmap to reset and step.",
    "seed": "Pass keys to reset and step.",
    "autoreset": "Pass it to step.",
}
_RESET_STREAM = 1  # of noise; step t draws from _FIRST_STEP_STREAM + t
_FIRST_STEP_STREAM = 2
_MOST_STEPS = 10**9  # the clock has 32 bits

Info = dict[str, jax.Array]


class State(NamedTuple):
    """All that a step needs of the episode so far. Values are physical."""

    t: jax.Array
    x: jax.Array  # (n, dx)
    y: jax.Array | None  # (n, dy), under noisy observation
    u: jax.Array | None  # (n, du), the last action, under noisy observation
    past: jax.Array  # (n, columns) of the history
    priors: Priors
    diverged: jax.Array


@jax.tree_util.register_static
class JaxEnv:
    """What `mfgym.jax_env` returns. It is never changed: the episode is in a `State`.

    n_agents, row_size, action_size, episode_steps: integers.
    action_bound:   (du,). The Riccati policy keeps within it, but actions are never clipped.
    policy_options: what to pass to `mfgym.score` with a policy that was trained here.

    A jitted function may close over it, or take it as an argument.
    """

    def __init__(self, problem: ProblemLike | None = None, **keywords: Any) -> None:
        _refuse_unsupported(keywords)
        given, keys = split_options(keywords)
        self._xp = ArrayNamespace(given.get("dtype"))
        self.dtype = given["dtype"] = self._xp.dtype
        self.options = options = EnvOptions(**given)
        self.problem = problem = problem_from(problem, keys)
        self.layout = layout = Layout(
            problem, options.units, options.action_levels, options.scaled_for
        )
        self.reward_scale = reward_factor(options.reward_scale, layout.scaled_for)
        check_history(options, layout, num_envs=1)
        self._history = options.history
        self.n_agents = problem.n_agents
        self.action_size = problem.du
        self.row_size = layout.row_size + self._history * layout.measured.stop
        self.action_bound = layout.action_bound
        steps = options.episode_steps or usual_steps(problem)
        self.episode_steps = min(steps, problem.steps) if problem.finite else steps
        if self.episode_steps > _MOST_STEPS:
            raise MfgymError(f"episode_steps: expected at most {_MOST_STEPS:,}, got {steps:,}.")
        self.policy_options = {
            name: value for name, value in options.for_policy.items() if OPTIONS[name].in_jax
        }
        self._check_rounding()
        warn_of_narrow_box(layout)
        self._team = Team(problem, options.reward, self._xp)
        self._divergence = DivergenceTest(problem)
        self.draws = self._team.draws
        self._regret = None
        if options.track_regret:
            self._regret = RegretTracker(problem, self.episode_steps, self._xp)

    def reset(self, key: jax.Array) -> tuple[jax.Array, State]:
        """The first observations (n, row_size) of an episode, and its state."""
        return _reset(self, checked_key(key))

    def step(
        self, key: jax.Array, state: State, actions: Any, *, autoreset: bool = True
    ) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
        """Apply `actions` (n, du), and return observations, state, reward, done and info.

        The reward is one number for the team, or (n,) with reward="local" or "difference". When
        `done`, observations and state are those of a new episode, unless `autoreset` is off: a step
        after the end then costs infinitely much. `info` holds the team's physical "cost",
        "diverged", "truncated", the observations before any reset as "final_rows", and the tracked
        "regret".

        With `action_levels`, actions are indices on the grid, and (n,) does for (n, 1). One that is
        out of range costs infinitely much.
        """
        key = checked_key(key)
        self._check_state(state)
        return _step(self, key, state, self._checked_actions(actions), flag("autoreset", autoreset))

    def rows(self, state: State) -> jax.Array:
        """The agents' observations in this state, (n, row_size)."""
        rows = observations(self.layout, state.t, self._measured(state), state.past, self._xp)
        return bounded(rows, jnp) if self.options.bounded_observations else rows

    def start(self, numbers: jax.Array) -> State:
        """The first state, for `draws.per_start` numbers of variance 1."""
        t = jnp.zeros((), jnp.int32)
        x = self._team.start(numbers)
        u = jnp.zeros((self.n_agents, self.action_size), self.dtype)
        y = self._team.measurements(t, x, numbers)
        priors = self._regret.first_priors() if self._regret else ()
        state = State(t, x, y, None if y is None else u, x[:, :0], priors, jnp.zeros((), bool))
        return state._replace(past=jnp.tile(self._measured(state), (1, self._history)))

    def following(self, last: State, first: State) -> State:
        """The first state after an autoreset. In the model it owes nothing to the `last` one."""
        return first

    def advance(
        self, state: State, actions: jax.Array, numbers: jax.Array
    ) -> tuple[State, jax.Array, Info]:
        """The next state, the reward and the info, for `draws.per_step` numbers of variance 1."""
        team, xp = self._team, self._xp
        t, x, priors = state.t, state.x, state.priors
        u = xp.asarray(actions) * xp.asarray(self.layout.action_scale)
        is_over = t >= self.episode_steps
        next_x = team.move(t, x, u, numbers)
        cost, attributed = team.costs(t, x, u, next_x)
        info = {"cost": cost}
        if self._regret:
            own = x if state.y is None else state.y
            info["regret"], priors = self._regret(t, priors, own, team.means(x), u)
        info = {name: xp.asarray(_inf_if_invalid(value, is_over)) for name, value in info.items()}
        diverged = state.diverged | self._divergence.outside(as_batch(next_x), cost, xp)[0]
        past = jnp.hstack([self._measured(state), state.past])[:, : state.past.shape[1]]
        y = team.measurements(t + 1, next_x, numbers)
        state = State(t + 1, next_x, y, None if y is None else u, past, priors, diverged)
        reward = xp.asarray(-self.reward_scale * _inf_if_invalid(attributed, is_over))
        return state, reward, info | {"diverged": diverged}

    def _off_grid(self, levels: jax.Array) -> jax.Array:
        """A compiled step cannot raise, so what is no level becomes NaN."""
        points = self.layout.grid_points(levels.astype(self.dtype), self._xp)
        return jnp.where(self.layout.is_no_level(levels, jnp), jnp.nan, points)

    def _measured(self, state: State) -> jax.Array:
        own = state.x if state.y is None else state.y
        return measured_columns(self.layout, self._team, state.x, own, state.u, self._xp)

    def _draw(self, key: jax.Array, stream: Any, count: int) -> jax.Array:
        """By stream, so that a key which is used again, or by the policy too, gives other noise."""
        self._xp.check_precision()
        return draw(key, stream, count, self.problem.noise, self.dtype)

    def _check_rounding(self) -> None:
        """The states themselves are held in `dtype`, as observations in physical units would be."""
        longest = longest_episode(self.problem, self.dtype, self.dtype)
        if self.episode_steps > longest:
            fix = f"Use episode_steps={longest}"
            in_float64 = longest_episode(self.problem, "float64")
            if in_float64 > longest:
                fix += f", or call {ENABLE_X64} first for up to {in_float64:,}"
            raise MfgymError(
                f"episode_steps: expected at most {longest:,}, got {self.episode_steps:,}, as a "
                f"mode of this problem explodes at no cost and then swamps the others in "
                f"{self.dtype}. {fix}."
            )
        physical = Layout(self.problem, "physical")
        if self.dtype == "float32" and precision_warning(physical, "float32", self.episode_steps):
            raise MfgymError(
                "dtype: float32 is too imprecise for this problem's states, which lie far from 0 "
                f'or grow far beyond their noise. Call {ENABLE_X64} first, and use dtype="float64".'
            )
        if reason := precision_warning(self.layout, self.dtype, self.episode_steps):
            warnings.warn(f"Rounding will spoil this env: {reason}.", stacklevel=4)

    def _check_state(self, state: Any) -> None:
        if not isinstance(state, State):
            raise MfgymError(
                f"state: expected the State that reset or step returned, got {state!r:.60}. "
                "Call obs, state = env.reset(key), and then env.step(key, state, actions)."
            )
        shape = self.n_agents, self.problem.dx
        if state.x.shape != shape:
            raise MfgymError(
                f"state: expected one of this env, whose x is {shape}, got {state.x.shape}. For "
                "several envs, apply jax.vmap to step."
            )

    def _checked_actions(self, actions: Any) -> jax.Array:
        shape = self.n_agents, self.action_size
        if isinstance(actions, Mapping):
            raise MfgymError(
                f"Actions must be one array of shape {shape}; got a dict. For dicts by agent, "
                "use mfgym.integrations.jaxmarl.JaxMARLEnv."
            )
        actions = jnp.asarray(actions)
        if self.layout.action_levels and (*actions.shape, 1) == shape:
            actions = actions[:, None]
        if actions.shape != shape:
            raise MfgymError(
                f"Actions must have shape {shape}; got {actions.shape}. For several envs, apply "
                "jax.vmap to step."
            )
        if not jnp.isdtype(actions.dtype, ("real floating", "integral")):
            raise MfgymError(f"Actions must be real numbers; got {actions.dtype} values.")
        return actions


# Accelerators multiply matrices in fewer digits unless they are told otherwise.
@jax.jit(static_argnums=0)
@jax.default_matmul_precision("highest")
def _reset(env: JaxEnv, key: jax.Array) -> tuple[jax.Array, State]:
    state = env.start(env._draw(key, _RESET_STREAM, env.draws.per_start))
    return env.rows(state), state


@jax.jit(static_argnums=(0, 4))
@jax.default_matmul_precision("highest")
def _step(
    env: JaxEnv, key: jax.Array, state: State, actions: jax.Array, autoreset: bool
) -> tuple[jax.Array, State, jax.Array, jax.Array, Info]:
    numbers = env._draw(key, _FIRST_STEP_STREAM + state.t, env.draws.per_step)
    if env.layout.action_levels:
        actions = env._off_grid(actions)
    state, reward, info = env.advance(state, actions, numbers)
    done = state.t >= env.episode_steps
    reaches_horizon = env.problem.finite and env.episode_steps == env.problem.steps
    info |= {"truncated": done & (not reaches_horizon), "final_rows": env.rows(state)}
    if autoreset:
        fresh = env.following(state, only_if(done, lambda key: _reset(env, key)[1], key))
        state = jax.tree.map(lambda new, old: jnp.where(done, new, old), fresh, state)
    return env.rows(state), state, reward, done, info


def _refuse_unsupported(keywords: dict[str, Any]) -> None:
    """Remove what this env lacks from `keywords`, provided that it is switched off."""
    lacking = [name for name, traits in OPTIONS.items() if not traits.in_jax]
    for name in (*lacking, *OTHER_KEYWORDS):
        off = DEFAULTS.get(name)
        value = keywords.pop(name, off)
        if type(value) is not type(off) or value != off:
            advice = OTHER_KEYWORDS.get(name, "Leave it out, or use mfgym.parallel_env.")
            raise MfgymError(f"{name}: the JAX env does not have this option. {advice}")


def checked_key(key: Any) -> jax.Array:
    is_key = hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if getattr(key, "ndim", None) != (0 if is_key else 1):  # an old-style key is a few integers
        raise MfgymError(
            f"key: expected one key, such as jax.random.key(0), got {key!r:.80}. For several envs, "
            "apply jax.vmap to reset and step."
        )
    return jnp.asarray(key)


def _inf_if_invalid(cost: jax.Array, is_over: jax.Array) -> jax.Array:
    """A compiled step cannot raise, so one after the end or with a NaN cost costs inf."""
    return jnp.where(jnp.isfinite(cost) & ~is_over, cost, np.inf)
