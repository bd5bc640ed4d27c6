"""A BenchMARL task for any problem, and callbacks that measure the exact regret."""

import hashlib
import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfgym.errors import require_extra

require_extra("benchmarl", "benchmarl")

import torch  # noqa: E402
from benchmarl.environments import TaskClass  # noqa: E402
from benchmarl.experiment.callback import Callback  # noqa: E402
from torchrl.envs import RewardSum  # noqa: E402

from mfgym.envs.space_info import with_space_info  # noqa: E402
from mfgym.errors import check_integer  # noqa: E402
from mfgym.integrations.torchrl import TorchRLEnv  # noqa: E402
from mfgym.problem import ProblemLike, load  # noqa: E402
from mfgym.problem.loading import find_task  # noqa: E402
from mfgym.scoring import score  # noqa: E402
from mfgym.scoring.result import logger_entries  # noqa: E402

DEFAULTS = {"units": "neutral", "reward_scale": "auto", "track_regret": True, "action_levels": 21}
_NO_EFFECT_ON_RESULTS = {"track_regret", "render_mode", "supervisor"}


class MeanFieldTask(TaskClass):
    """Any problem as a BenchMARL task, with a group of agents for each type.

    `options` are env options and problem keys, over `DEFAULTS`. `action_levels` applies only when
    the experiment asks for discrete actions, and an agent's levels are then numbered jointly.

    BenchMARL files results under the task's name. A built-in problem with the default options
    keeps its own, and any other gets its number of agents and a digest added.
    """

    evaluation_options: dict[str, Any] = {}  # what differs in the env that an experiment tests on

    def __init__(self, problem: ProblemLike, **options: Any) -> None:
        options = {**DEFAULTS, **options}
        env = TorchRLEnv(load(problem), **options)
        self.problem = env.problem
        self._for_training = True
        config = {key: value for key, value in options.items() if key not in env.batch.problem_keys}
        super().__init__(_task_name(env, config), config)

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], TorchRLEnv]:
        options = dict(self.config)
        if continuous_actions:
            options["action_levels"] = None
        if seed is not None:
            # Env i gets seed + i, so runs with seeds 0 and 1 would share most of their noise. So
            # would evaluation and training, for which an experiment asks in turn with one seed.
            self._for_training = not self._for_training
            seed = int(np.random.SeedSequence([seed, self._for_training]).generate_state(1)[0])
            if not self._for_training:
                options |= self.evaluation_options
        return partial(
            TorchRLEnv,
            self.problem,
            num_envs,
            seed=seed,
            device=device,
            joint_levels=True,
            **options,
        )

    def get_reward_sum_transform(self, env: Any) -> RewardSum:
        return RestorableRewardSum(reset_keys=["_reset"] * len(env.group_map))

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
        return _only_keys(env.full_observation_spec_unbatched, *env.group_map)

    def state_spec(self, env: Any) -> Any:
        return _only_keys(env.full_observation_spec_unbatched, "state")

    def info_spec(self, env: Any) -> Any:
        return _only_keys(env.full_observation_spec_unbatched, "info")

    def action_spec(self, env: Any) -> Any:
        # The models keep this very object, so `score` can read from it how they were trained.
        return with_space_info(env.full_action_spec_unbatched.clone(), env.batch.space_info)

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


class RegretCallback(Callback):
    """Score the policy at the start, after every `every` collected batches, and at the end.

    Each score goes to the experiment's loggers under regret/, and into `.curve`.
    """

    def __init__(self, every: int = 1, episodes: int = 10, seed: int = 1) -> None:
        super().__init__()
        self.every = check_integer("every", every, 1)
        self.episodes = episodes
        self.seed = seed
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
        last = experiment.config.get_max_n_iters(experiment.on_policy)
        is_due = done % self.every == 0 or done == last
        if is_due and group == list(experiment.train_group_map)[-1]:
            point = self._record(experiment.total_frames)
            experiment.logger.log(logger_entries(point), step=experiment.n_iters_performed)

    def _record(self, team_steps: int) -> dict[str, float]:
        problem = self.experiment.task.problem
        result = score(self.experiment.policy, problem, self.episodes, self.seed)
        self.curve.append(result.curve_point(team_steps, problem.n_agents))
        return self.curve[-1]


class AfterUpdates(Callback):
    """Hand the policy to `use` at the start, and when all groups have learned from a batch."""

    def __init__(self, use: Callable[[Any], None]) -> None:
        super().__init__()
        self._use = use

    def on_setup(self) -> None:
        self._use(self.experiment.policy)

    def on_train_end(self, training_td: Any, group: str) -> None:
        if group == list(self.experiment.train_group_map)[-1]:
            self._use(self.experiment.policy)


class RestorableRewardSum(RewardSum):
    """BenchMARL's sum of rewards, which also gives a restored experiment new episodes.

    BenchMARL builds the env anew from the experiment's seed, and restores only its transforms.
    This is the one that only the training env has. It counts steps, and a new seed follows from
    the count.
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.steps: torch.Tensor
        self.register_buffer("steps", torch.zeros((), dtype=torch.int64))
        self._first_reset: Any = None  # what `reset` returned, until the first step

    def _reset(self, tensordict: Any, tensordict_reset: Any) -> Any:
        start = super()._reset(tensordict, tensordict_reset)
        if not self.steps:
            self._first_reset = start
        return start

    def _step(self, tensordict: Any, next_tensordict: Any) -> Any:
        self.steps += 1
        self._first_reset = None
        return super()._step(tensordict, next_tensordict)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        state.setdefault(f"{prefix}steps", torch.tensor(1))  # an older checkpoint has no count
        super()._load_from_state_dict(state, prefix, *others)
        if self._first_reset is not None:
            generator = self.parent.base_env.batch.simulator.noise.generators[0]
            entropy = [int(generator.integers(2**32)), int(self.steps)]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
            # The collector has reset the env already, and holds on to these tensors.
            self._first_reset.update_(self.parent.reset(seed=seed))


def _task_name(env: TorchRLEnv, config: dict[str, Any]) -> str:
    problem = env.problem
    batch = env.batch
    options = {key: value for key, value in config.items() if key not in _NO_EFFECT_ON_RESULTS}
    built_in = find_task(problem.name)
    if built_in and load(built_in) == problem and options.items() <= DEFAULTS.items():
        return built_in
    identity = {
        **batch.policy_options,
        "reward": batch.options.reward,
        "reward_scale": batch.reward_scale,
        "episode_steps": batch.episode_steps,
        "problem": problem.to_dict(),
        "scaled_for": batch.layout.scaled_for.to_dict(),
    }
    # Options that came later count only if they are on, so that released names stay.
    if not batch.options.bounded_observations:
        del identity["bounded_observations"]
    if env.bounds_state:
        identity["bounded_state"] = True
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]
    stem = re.sub(r"[^\w-]+", "-", problem.name)  # it also names a folder
    return f"{stem}_{problem.n_agents}agents_{digest}"


def _only_keys(spec: Any, *keys: str) -> Any:
    part = spec.clone()
    for key in set(part.keys()) - set(keys):
        del part[key]
    return part
