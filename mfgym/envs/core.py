"""`EnvCore`, which every env holds. Its step calls `Batch.step` in batch.py.

It adds what users expect of an env: keywords, warnings, time limits, chosen starts and rendering.
"""

import json
import re
import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum
from fractions import Fraction
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike, NDArray

from mfgym.envs.actions import as_array
from mfgym.envs.batch import Batch, Step, problem_from, warn_of_narrow_box
from mfgym.envs.clock import Mask
from mfgym.envs.layout import Observations
from mfgym.envs.noise import Seed
from mfgym.envs.options import split_options
from mfgym.envs.precision import precision_warning
from mfgym.envs.simulator import Simulator
from mfgym.errors import MfgymError, UnknownKeywordError, check_integer
from mfgym.io import for_figure
from mfgym.problem import Array, Problem, ProblemLike
from mfgym.problem.loading import find_task

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}
_ABOUT_A_START = re.compile(r"stat|start|init|time|^[xzt]_?0?$", re.IGNORECASE)
_DRAWN_AGENTS = 30  # of each type
_DRAWN_COMPONENTS = 4
_DRAWN_STEPS = 1000


class EnvCore(Batch):
    """A `Batch` built from an env's keywords, which mix problem keys and env options."""

    def __init__(
        self,
        problem: ProblemLike | None,
        num_envs: int,
        render_mode: str | None,
        keywords: dict[str, Any],
        per_agent: bool = False,
    ) -> None:
        if render_mode not in (None, *METADATA["render_modes"]):
            raise MfgymError(f'render_mode must be "rgb_array" or None; got {render_mode!r}.')
        options, keys = split_options(keywords)
        self._own_limit = options.get("episode_steps")
        limit = keys.pop("max_episode_steps", None)  # Gymnasium's name
        supervisor = keys.pop("supervisor", Supervisor)
        if "frameskip" in keys:
            # TorchRL's GymEnv always passes it, and repeats actions itself on this message.
            raise UnknownKeywordError(
                "The env got an unexpected keyword argument 'frameskip'. Repeat actions with a "
                "wrapper."
            )
        self.problem_keys = set(keys)
        if not per_agent and options.get("reward", "team") != "team":
            raise MfgymError(
                f"reward={options['reward']!r} is not offered here: this env has one reward for "
                "the whole team. For per-agent rewards, use mfgym.parallel_env or AgentVecEnv."
            )
        super().__init__(problem_from(problem, keys), num_envs, **options)
        self._renderer = Renderer(self.simulator) if render_mode else None
        self._supervisor: Supervisor = supervisor(self)
        self._warned = False
        self._default_steps = self.episode_steps
        if limit is not None:
            self.limit_to(check_integer("max_episode_steps", limit, 1))
            self._own_limit = self._default_steps = self.episode_steps
        warn_of_narrow_box(self.layout)
        if reason := precision_warning(self.layout, self.dtype, self.episode_steps):
            warnings.warn(f"Rounding will spoil this env: {reason}.", stacklevel=3)

    def step(self, actions: ArrayLike, active: Mask | None = None) -> Step:
        self._supervisor.before_step(active)
        step = super().step(actions, active)
        self._supervisor.after_step(step, active)
        if self._renderer is not None:
            self._renderer.record()
        if self._any_diverged and not self._warned:
            self._warned = True
            warnings.warn(
                f"An episode diverged in {self.problem.name}: a state passed a million times its "
                'typical size, where learners stop learning. info["diverged"] marks such steps. '
                "That is common while a policy is poor. If it goes on, leave those steps out of "
                "training. Outside the suite, you can also shorten episodes with episode_steps.",
                RuntimeWarning,
                stacklevel=3,
            )
        return step

    def reset(
        self, seeds: Sequence[Seed] | None = None, mask: ArrayLike | None = None
    ) -> Observations:
        observations = super().reset(self._supervisor.seeds(seeds, self._checked_mask(mask)), mask)
        if self._renderer is not None:
            self._renderer.start(self._checked_mask(mask))
        return observations

    def restart(self, t: ArrayLike, x: ArrayLike, mask: ArrayLike | None = None) -> Observations:
        self._supervisor.before_restart()
        observations = super().restart(t, x, mask)
        if self._renderer is not None:
            self._renderer.start(self._checked_mask(mask))
        return observations

    def begin(
        self,
        seeds: Sequence[Seed] | None,
        mask: ArrayLike | None,
        options: Mapping[str, Any] | None,
    ) -> Observations:
        """`reset`, at the start that the options of an env's `reset` ask for, if any."""
        start = _chosen_start(options or {}, self.problem, self.num_envs)
        if start is None:
            return self.reset(seeds, mask)
        self._check_restart()
        self.reset(seeds, mask)
        return self.restart(*start, mask)

    def limit_to(self, steps: int | None) -> None:
        """Truncate after this many steps, unless the env's own limit is less. None lifts that."""
        if steps is None:
            steps = self._default_steps
        else:
            horizon = self.problem.steps if self.problem.finite else steps
            steps = min(steps, horizon, self._own_limit or steps)
        if steps != self.episode_steps:
            self.set_episode_steps(steps)

    @property
    def hides_regret(self) -> bool:
        return self._supervisor.hides_regret

    def info(self, step: Step | None) -> dict[str, NDArray[Any]]:
        info = super().info(step)
        if self.hides_regret:
            info.pop("regret", None)
        return info

    def first_info(self, step: Step | None) -> dict[str, Any]:
        """`info` of the first env, as Python numbers."""
        if step is None:
            return {key: values.item(0) for key, values in self.info(step).items()}
        info = {"cost": step.cost.item(0), "diverged": step.diverged.item(0)}  # builds no arrays
        if self.tracker is not None and not self._supervisor.hides_regret:
            info["regret"] = self.tracker.regret.item(0)
        return info

    def frame(self, env: int) -> NDArray[np.uint8] | None:
        """One env's episode so far as a (height, width, 3) image; None without a render mode."""
        if self._renderer is None:
            warnings.warn('render() needs an env made with render_mode="rgb_array".', stacklevel=3)
            return None
        return self._renderer.draw(env, self.episode_steps)


def checked_seed(seed: Any) -> int | None:
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise MfgymError(f"seed must be a whole number of at least 0, or None; got {seed!r}.")
    return None if seed is None else int(seed)


class Supervisor:
    """Hooks around resets and steps, set by an env's `supervisor` keyword. These do nothing.

    The suite's subclasses count a learner's steps and choose its seeds (suite/supervisors.py).
    A mask of None selects all envs. A method refuses by raising.
    """

    hides_regret = False  # from `info`

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def seeds(self, asked: Sequence[Seed] | None, mask: Mask | None) -> Sequence[Seed] | None:
        """The seeds that a reset is to use."""
        return asked

    def before_restart(self) -> None:
        """Called before episodes begin at chosen states."""

    def before_step(self, active: Mask | None) -> None:
        """Called before the `active` envs step."""

    def after_step(self, step: Step, active: Mask | None) -> None:
        """Called after the `active` envs have stepped."""


class Renderer:
    """Keeps the recent true states of a few agents in every env, and draws them."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._shown = [
            np.arange(agents.start, min(agents.stop, agents.start + _DRAWN_AGENTS))
            for agents in simulator.problem.slices
        ]
        self._agents = np.concatenate(self._shown)
        self._paths: list[deque[tuple[Array, Array]]] = [
            deque(maxlen=_DRAWN_STEPS) for _ in range(simulator.num_envs)
        ]

    def start(self, mask: Mask | None) -> None:
        """Begin new paths in the selected envs."""
        for env, path in enumerate(self._paths):
            if mask is None or mask[env]:
                path.clear()
                path.append(self._current_states(env))

    def record(self) -> None:
        for env, path in enumerate(self._paths):
            path.append(self._current_states(env))

    def _current_states(self, env: int) -> tuple[Array, Array]:
        x, Z = self._simulator.x, self._simulator.Z
        return x[:_DRAWN_COMPONENTS, env].take(self._agents, 1), Z[:, env].copy()

    def draw(self, env: int, episode_steps: int) -> NDArray[np.uint8]:
        # Imported late, and without pyplot: most runs never draw, and the backend is the user's.
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        from mfgym.envs.drawing import (
            colour,
            draw_population,
            draw_targets,
            drawable,
            legend_below,
            panel_grid,
        )

        if not self._paths[env]:
            raise MfgymError("render() came before the first reset: call reset() first.")
        problem, now = self._simulator.problem, self._simulator.t[env]
        states, means = map(np.array, zip(*self._paths[env], strict=True))
        times = np.arange(now + 1 - len(states), max(episode_steps, now) + 1)
        by_type = np.split(states, np.cumsum([len(shown) for shown in self._shown])[:-1], axis=2)
        figure, grid = panel_grid([1.6] * states.shape[1], 1, width=6.4)
        # A size in even pixels, which video encoders demand.
        figure.set(dpi=100, size_inches=(6.4, 1.6 + 1.6 * len(grid)))
        for j, (axes,) in enumerate(grid):
            paths = [each[:, j] for each in by_type]
            mean = means[:, j :: problem.dx]
            with np.errstate(over="ignore", invalid="ignore"):  # in an episode that has diverged
                draw_population(axes, problem, times[: len(states)], paths, mean)
                draw_targets(axes, problem, times, mean, j)
            for k, shown in enumerate(paths):  # a first frame has no lines yet
                axes.plot([now], drawable(shown[-1:]), ".", color=colour(k), markersize=3)
            axes.set(ylabel=for_figure(problem.state_labels[j]), xlim=(times[0], times[-1]))
        axes.set_xlabel(for_figure(problem.time_label))
        legend_below(figure)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()


class JsonSafeSpec:
    """An env's `spec`, which turns the keywords that Gymnasium assigns it into JSON values."""

    def __get__(self, env: Any, owner: type) -> EnvSpec | None:
        return getattr(env, "_json_safe_spec", None)

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        if spec is not None:
            spec = replace(spec, kwargs=_json_keywords(spec.kwargs, env._core))
        env._json_safe_spec = spec


def _json_keywords(given: dict[str, Any], core: EnvCore) -> dict[str, Any]:
    """Anything but a task's name and plain overrides, a file too, becomes the whole problem."""
    keywords = dict(given)
    source = given.get("problem")
    overrides = {key: given[key] for key in core.problem_keys & given.keys()}
    is_named = source is None or (isinstance(source, str) and find_task(source) is not None)
    if not (is_named and _is_json(overrides)):
        keywords = {key: value for key, value in given.items() if key not in overrides}
        keywords["problem"] = core.problem.to_dict()
    if given.get("consensus") is not None:
        keywords["consensus"] = core.options.consensus
    if given.get("scaled_for") is not None:
        keywords["scaled_for"] = core.layout.scaled_for.to_dict()
    return {key: _json_value(value) for key, value in keywords.items()}


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _json_value(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.generic):
        return value.item()
    return float(value) if isinstance(value, Fraction) else value


def _chosen_start(
    options: Mapping[str, Any], problem: Problem, envs: int
) -> tuple[NDArray[np.int64], Array] | None:
    """The `t` and `x` of `Batch.restart`, from the options "step" (by default 0) and "state"."""
    unknown = [
        key
        for key, value in options.items()
        if key not in ("state", "step") and not _is_dummy(key, value)
    ]
    if unknown:
        warnings.warn(
            f'reset() ignores the options {unknown}. It takes "state", the agents\' physical '
            'states, and "step". Other settings belong where the env is made.',
            stacklevel=4,
        )
    if "state" not in options:
        if "step" in options:
            raise MfgymError('options: "step" needs a "state" to go with it. Give both.')
        return None
    t = check_integer('options["step"]', options.get("step", 0), 0)
    if problem.finite and t >= problem.steps:
        raise MfgymError(f'options["step"]: expected less than {problem.steps}, got {t}.')
    return np.full(envs, t), _start_states(options["state"], problem, envs).transpose(2, 0, 1)


def _is_dummy(key: str, value: Any) -> bool:
    """PettingZoo's checker passes a made-up option of 1, which an env must take in silence."""
    return type(value) is int and value == 1 and not _ABOUT_A_START.search(str(key))


def _start_states(given: Any, problem: Problem, envs: int) -> Array:
    n, dx = problem.n_agents, problem.dx
    if isinstance(given, Mapping) and given.keys() == set(problem.agent_names):
        given = [given[name] for name in problem.agent_names]
    try:
        states = as_array(given).astype(float)
    except (TypeError, ValueError):
        states = np.array(np.nan)
    if dx == 1 and states.shape == (n,):
        states = states[:, None]
    if states.shape not in ((n, dx), (envs, n, dx)) or not np.isfinite(states).all():
        came = f"shape {states.shape}" if np.isfinite(states).all() else "other values"
        raise MfgymError(
            f'options["state"]: expected finite physical states of shape {(n, dx)}, one row for '
            f"each agent, or {(envs, n, dx)} for each env, got {came}."
        )
    return np.broadcast_to(states, (envs, n, dx))
