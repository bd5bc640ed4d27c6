"""A BenchMARL task for any problem, and a callback that logs the exact regret."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfgym.errors import require_extra

require_extra("benchmarl", "benchmarl")

from benchmarl.environments import TaskClass  # noqa: E402
from benchmarl.experiment.callback import Callback  # noqa: E402

from mfgym.envs.stamp import stamped  # noqa: E402
from mfgym.errors import whole  # noqa: E402
from mfgym.integrations.torchrl import TorchRLEnv  # noqa: E402
from mfgym.problem import ProblemLike, load  # noqa: E402
from mfgym.scoring import score  # noqa: E402
from mfgym.scoring.result import CURVE_KEYS  # noqa: E402

DEFAULTS = {"units": "neutral", "reward_scale": "auto", "track_regret": True, "action_levels": 21}


class MeanFieldTask(TaskClass):
    """Any problem as a BenchMARL task, with a group of agents for each type.

    `options` are env options and problem keys, over `DEFAULTS`. `action_levels` applies only when
    the experiment asks for discrete actions, and an agent's levels are then numbered jointly.
    """

    def __init__(self, problem: ProblemLike, **options: Any) -> None:
        env = TorchRLEnv(load(problem), **{**DEFAULTS, **options})
        self.problem, self._for_training = env.problem, True
        keys = env.batch.problem_keys
        super().__init__(
            self.problem.name, {k: v for k, v in {**DEFAULTS, **options}.items() if k not in keys}
        )

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], TorchRLEnv]:
        options = {**self.config, **({"action_levels": None} if continuous_actions else {})}
        if seed is not None:
            # Env i gets seed + i, so runs with seeds 0 and 1 would share most of their noise. So
            # would evaluation and training, for which an experiment asks in turn with one seed.
            self._for_training = not self._for_training
            seed = int(np.random.SeedSequence([seed, self._for_training]).generate_state(1)[0])
        return partial(
            TorchRLEnv,
            self.problem,
            num_envs,
            seed=seed,
            device=device,
            joint_levels=True,
            **options,
        )

    def supports_continuous_actions(self) -> bool:
        return True

    def supports_discrete_actions(self) -> bool:
        return self.config["action_levels"] is not None

    def max_steps(self, env: Any) -> int:
        return int(env.batch.episode_steps)

    def has_render(self, env: Any) -> bool:
        return self.config.get("render_mode") is not None

    def group_map(self, env: Any) -> dict[str, list[str]]:
        return dict(env.group_map)

    def observation_spec(self, env: Any) -> Any:
        return _part(env.full_observation_spec_unbatched, *env.group_map)

    def state_spec(self, env: Any) -> Any:
        return _part(env.full_observation_spec_unbatched, "state")

    def info_spec(self, env: Any) -> Any:
        return _part(env.full_observation_spec_unbatched, "info")

    def action_spec(self, env: Any) -> Any:
        # The models keep this very object, so `score` can read from it how they were trained.
        return stamped(env.full_action_spec_unbatched.clone(), env.batch.stamp)

    def action_mask_spec(self, env: Any) -> None:
        return None

    @staticmethod
    def env_name() -> str:
        return "mfgym"

    @staticmethod
    def log_info(batch: Any) -> dict[str, float]:
        """The mean cost and regret of a collected step, exploration included."""
        info = batch["next", "info"]
        return {f"collection/{key}": info[key].float().mean().item() for key in info.keys()}

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and self.problem == getattr(other, "problem", None)


def _part(spec: Any, *keys: str) -> Any:
    part = spec.clone()
    for key in set(part.keys()) - set(keys):
        del part[key]
    return part


class RegretCallback(Callback):
    """Score the policy at the start, after every `every` collected batches, and at the end.

    Each score goes to the experiment's loggers under regret/, and into `.curve`.
    """

    def __init__(self, every: int = 1, episodes: int = 10, seed: int = 1) -> None:
        super().__init__()
        self.every, self.episodes, self.seed = whole("every", every, 1), episodes, seed
        self.curve: list[dict[str, float]] = []

    def on_setup(self) -> None:
        self._record(0)

    def on_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict["mfgym_curve"] = self.curve

    def on_load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curve = list(state_dict.get("mfgym_curve", []))

    def on_train_end(self, training_td: Any, group: str) -> None:
        experiment = self.experiment
        done = experiment.n_iters_performed + 1
        is_due = done % self.every == 0 or done == experiment.config.get_max_n_iters(
            experiment.on_policy
        )
        if is_due and group == [*experiment.train_group_map][-1]:
            point = self._record(experiment.total_frames)
            logged = {key: point[name] for name, key in CURVE_KEYS.items()}
            experiment.logger.log(logged, step=experiment.n_iters_performed)

    def _record(self, team_steps: int) -> dict[str, float]:
        problem = self.experiment.task.problem
        result = score(self.experiment.policy, problem, self.episodes, self.seed)
        self.curve.append(result.curve_point(team_steps, problem.n_agents))
        return self.curve[-1]
