"""What the adapters share: their arguments, chosen starts, rendering and warnings."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.envs.batch import Batch, Step
from mfgym.envs.layout import Rows
from mfgym.envs.options import problem_from, warn_of_narrow_box
from mfgym.envs.precision import precision_problem
from mfgym.envs.render import Trail
from mfgym.envs.starts import chosen_start
from mfgym.envs.supervisor import Supervisor
from mfgym.errors import MfgymError, UnknownKeywordError, whole
from mfgym.problem import ProblemLike
from mfgym.simulator import Mask, Seed

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}
_BATCH_OPTIONS = tuple(inspect.getfullargspec(Batch.__init__).kwonlyargs)


class Session(Batch):
    """A `Batch` as users meet it: built from mixed keywords, drawable, and loud on divergence."""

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
        options = {key: value for key, value in keywords.items() if key in _BATCH_OPTIONS}
        keys = {key: value for key, value in keywords.items() if key not in options}
        self._own_limit = options.get("episode_steps")
        limit = keys.pop("max_episode_steps", None)  # Gymnasium's name
        supervisor = keys.pop("supervisor", Supervisor)
        if "frameskip" in keys:
            # TorchRL's GymEnv always passes it, and repeats actions itself after these words.
            raise UnknownKeywordError(
                "The env got an unexpected keyword argument 'frameskip'. Repeat actions with a "
                "wrapper."
            )
        self.problem_keys = set(keys)
        if not per_agent and options.get("reward", "team") != "team":
            raise MfgymError(
                f"reward={options['reward']!r} is not offered here: this env has one reward for "
                "the whole team. For a reward an agent, use mfgym.parallel_env or AgentVecEnv."
            )
        super().__init__(problem_from(problem, keys), num_envs, **options)
        self._trail = Trail(self.simulator) if render_mode else None
        self._supervisor: Supervisor = supervisor(self)
        self._warned = False
        self._usual_steps = self.episode_steps
        if limit is not None:
            self.limit_to(whole("max_episode_steps", limit, 1))
            self._own_limit = self._usual_steps = self.episode_steps
        warn_of_narrow_box(self.layout)
        if words := precision_problem(self.layout, self.dtype, self.episode_steps):
            warnings.warn(f"Rounding will spoil this env: {words}.", stacklevel=3)

    def limit_to(self, steps: int | None) -> None:
        """Truncate after this many steps, unless the env's own limit is less. None lifts that."""
        if steps is None:
            steps = self._usual_steps
        else:
            horizon = self.problem.steps if self.problem.finite else steps
            steps = min(steps, horizon, self._own_limit or steps)
        if steps != self.episode_steps:
            self.set_episode_steps(steps)

    def begin(
        self,
        seeds: Sequence[Seed] | None,
        mask: ArrayLike | None,
        options: Mapping[str, Any] | None,
    ) -> Rows:
        """`reset`, at the start that the options of an env's `reset` ask for, if any."""
        start = chosen_start(options, self.problem, self.num_envs)
        if start is None:
            return self.reset(seeds, mask)
        self._check_restart()
        self.reset(seeds, mask)
        return self.restart(*start, mask)

    def restart(self, t: ArrayLike, x: ArrayLike, mask: ArrayLike | None = None) -> Rows:
        self._supervisor.before_restart()
        rows = super().restart(t, x, mask)
        if self._trail is not None:
            self._trail.start(self._checked(mask))
        return rows

    def reset(self, seeds: Sequence[Seed] | None = None, mask: ArrayLike | None = None) -> Rows:
        rows = super().reset(self._supervisor.seeds(seeds, self._checked(mask)), mask)
        if self._trail is not None:
            self._trail.start(self._checked(mask))
        return rows

    def step(self, actions: ArrayLike, active: Mask | None = None) -> Step:
        self._supervisor.before_step(active)
        step = super().step(actions, active)
        self._supervisor.after_step(step, active)
        if self._trail is not None:
            self._trail.record()
        if self._any_diverged and not self._warned:
            self._warned = True
            warnings.warn(
                "An episode diverged: a state passed a million times its typical size, where "
                'learners stop learning. info["diverged"] marks such steps. Start from a policy '
                "that keeps the system stable, or shorten episodes with episode_steps.",
                RuntimeWarning,
                stacklevel=3,
            )
        return step

    def info(self, step: Step | None) -> dict[str, NDArray[Any]]:
        info = super().info(step)
        if self._supervisor.hides_regret:
            del info["regret"]
        return info

    def first_info(self, step: Step | None) -> dict[str, Any]:
        """`info` of the first env, as Python numbers."""
        if step is not None and self.tracker is None:  # the usual case, without the arrays between
            return {"cost": step.cost.item(0), "diverged": step.diverged.item(0)}
        return {key: values.item(0) for key, values in self.info(step).items()}

    def frame(self, env: int) -> NDArray[np.uint8] | None:
        """One env's episode so far as a (height, width, 3) image; None without a render mode."""
        if self._trail is None:
            warnings.warn('render() needs an env made with render_mode="rgb_array".', stacklevel=3)
            return None
        return self._trail.draw(env, self.episode_steps)
