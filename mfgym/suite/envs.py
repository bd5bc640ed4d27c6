"""One problem on every interface, under a budget. Its caller brings the problem and the verdict."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any

from mfgym.envs import MeanFieldEnv, MeanFieldVectorEnv, parallel_env
from mfgym.envs.batch import usual_steps
from mfgym.envs.options import DEFAULTS, OPTIONS, POLICY_OPTIONS
from mfgym.envs.registration import GENERAL, TUPLE_NAMESPACE
from mfgym.errors import MfgymError, check_integer, require_extra
from mfgym.integrations import torchrl_env
from mfgym.integrations.epymarl import TupleEnv
from mfgym.integrations.mappo import ShareEnv
from mfgym.problem import Problem
from mfgym.suite.account import Account
from mfgym.suite.protocol import AVERAGED, DECLARED, TEAM_REWARD, UNITS, scoring_episodes
from mfgym.suite.supervisors import Evaluation, EvaluationLog, Training, check_observations

if TYPE_CHECKING:
    from mfgym.envs.parallel import MeanFieldParallelEnv
    from mfgym.integrations.benchmarl import AfterUpdates as BenchMARLCallback
    from mfgym.integrations.benchmarl import MeanFieldTask
    from mfgym.integrations.jax.env import JaxEnv
    from mfgym.integrations.torchrl import TorchRLEnv
    from mfgym.suite.jax_task import TaskJaxEnv
    from mfgym.training import AgentVecEnv, TeamVecEnv
    from mfgym.training.callbacks import AfterUpdates as SB3Callback

# These give a learner nothing that it could not make for itself.
FREE_KEYWORDS = {name for name, traits in OPTIONS.items() if traits.is_free}
FREE_KEYWORDS |= {"joint_levels", "bounded_state", "autoreset_mode", "bootstrap"}
FREE_KEYWORDS |= {"seed", "device", "render_mode"}
PRIVILEGES = {name: traits.privilege for name, traits in OPTIONS.items()} | {
    "copies": "repeated noise",
    "pieces": "resets to chosen states",
    "n_agents": "teams of another size",
    "types": "teams of another size",
    "max_episode_steps": "episodes cut short",
}


class Envs(ABC):
    """A problem on each interface, in neutral units. `options` are env options, like `history`."""

    def __init__(self, problem: Problem, reward: str) -> None:
        self._problem = problem
        self._reward = reward  # what an env with an entry for each agent pays

    def env(self, **options: Any) -> MeanFieldEnv:
        """A Gymnasium env: the whole team as one decision maker, with the team's reward."""
        return MeanFieldEnv(**self._keywords(options, per_agent=False))

    def vector_env(self, num_envs: int = 1, **options: Any) -> MeanFieldVectorEnv:
        """That many of `env`, as a Gymnasium vector env."""
        return MeanFieldVectorEnv(num_envs, **self._keywords(options, per_agent=False))

    def parallel_env(self, **options: Any) -> "MeanFieldParallelEnv":
        """A PettingZoo env."""
        return parallel_env(**self._keywords(options, per_agent=True))

    def agent_vec_env(self, populations: int = 1, **options: Any) -> "AgentVecEnv":
        """A Stable-Baselines3 VecEnv of that many teams, with a slot for each agent."""
        from mfgym.training import AgentVecEnv

        return AgentVecEnv(populations=populations, **self._keywords(options, per_agent=True))

    def team_vec_env(self, populations: int = 1, **options: Any) -> "TeamVecEnv":
        """A Stable-Baselines3 VecEnv with a slot for each team."""
        from mfgym.training import TeamVecEnv

        return TeamVecEnv(populations=populations, **self._keywords(options, per_agent=False))

    def torchrl_env(self, num_envs: int = 1, **options: Any) -> "TorchRLEnv":
        """A batched TorchRL env."""
        return torchrl_env(num_envs=num_envs, **self._keywords(options, per_agent=True))

    def benchmarl_task(self, **options: Any) -> "MeanFieldTask":
        """What a BenchMARL experiment takes as its task."""
        from mfgym.integrations.benchmarl import MeanFieldTask

        return MeanFieldTask(**self._keywords(options, per_agent=True))

    def tuple_env(self, **options: Any) -> TupleEnv:
        """A Gymnasium env with an entry for each agent, by default with 21 action levels."""
        return TupleEnv(**self._keywords(options, per_agent=True))

    def epymarl_env_args(self, **options: Any) -> dict[str, Any]:
        """The `env_args` with which EPyMARL's "gymma" makes `tuple_env`, in any process."""
        env = self.tuple_env(**options)  # so that any refusal comes in the trainer's process
        key = f"mfgym:{TUPLE_NAMESPACE}/{GENERAL}-v0"
        fixed = {"key": key, "time_limit": env.episode_steps, "pretrained_wrapper": None}
        return fixed | self._keywords(options, per_agent=True)

    def share_env(self, common_reward: bool = True, **options: Any) -> ShareEnv:
        """An env for MAPPO's own code and HARL.

        common_reward: pay every agent the team's reward, also where a level pays each its own.
                       By default, HARL would take the first agent's reward for the team's.
        """
        return ShareEnv(**self._keywords(options, per_agent=not common_reward))

    def _keywords(self, options: dict[str, Any], per_agent: bool) -> dict[str, Any]:
        keywords, unusual = self._options(options, per_agent)
        return keywords | {"supervisor": self._supervisor(unusual, per_agent), "track_regret": True}

    def _options(
        self, options: dict[str, Any], per_agent: bool
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """All that an env is to be given, and those of `options` that depart from the protocol."""
        problem = self._problem
        reward = self._reward if per_agent else "team"
        fixed = {"problem": problem, "units": UNITS, "reward": reward, "scaled_for": problem}
        usual = {**DEFAULTS, **fixed, "n_agents": problem.n_agents, "copies": 1, "pieces": None}
        usual |= dict.fromkeys(("episode_steps", "max_episode_steps"), usual_steps(problem))
        unusual = {
            key: value
            for key, value in options.items()
            if key not in FREE_KEYWORDS and not (key in usual and usual[key] == value)
        }
        return {**fixed, "reward_scale": "auto", **options}, unusual

    @abstractmethod
    def _supervisor(self, unusual: dict[str, Any], per_agent: bool) -> Any:
        """The keyword for an env with these options, which depart from the protocol."""


class TrainingEnvs(Envs):
    """The envs that a trainer is handed. They count their steps, and note any help that it takes.

    has_conflict: whether the agents' own rewards are at odds with the team's.
    """

    allows_messages = False

    def __init__(
        self, problem: Problem, seed: int, budget: int, reward: str, has_conflict: bool
    ) -> None:
        super().__init__(problem, reward)
        self.name = problem.name
        self.n_agents = problem.n_agents
        self.episode_steps = usual_steps(problem)
        self.budget = check_integer("budget", budget, 1)
        self._seed = check_integer("seed", seed, 0)
        self._has_conflict = has_conflict
        self._account = Account(self.budget)

    @property
    def steps_used(self) -> int:
        """The agent steps that all its envs have taken."""
        return self._account.steps_used

    @property
    def steps_left(self) -> int:
        return max(self.budget - self.steps_used, 0)

    def benchmarl_task(self, **options: Any) -> "MeanFieldTask":
        """What a BenchMARL experiment takes as its task. The steps of its evaluations count."""
        task = super().benchmarl_task(**options)
        task.evaluation_options = {"supervisor": partial(task.config["supervisor"], learns=False)}
        return task

    def jax_env(self, steps: int | None = None, **options: Any) -> "JaxEnv":
        """The JAX env. Compiled steps cannot be counted, so say how many you will take.

        steps: agent steps, which are charged at once; by default all that are left. The scorecard
               says that they were declared. Gradients through the env mark a learner as privileged.
        """
        require_extra("jax", "jax")
        if steps is None and not self.steps_left:
            raise MfgymError(
                "steps: none are left, and a first jax_env() takes all. Use that env again, or "
                "give each call its share as steps."
            )
        steps = check_integer("steps", self.steps_left if steps is None else steps, 1)
        keywords, unusual = self._options(options, per_agent=True)
        env = self._jax_class()(self._account, self._seed, **keywords)
        check_observations(env.layout, env.options, self._problem)
        self._account.check(steps)
        self._account.charge(steps, math.nan)
        self._account.note("declared", steps)
        self._account.note("note", DECLARED)
        self._account.note("options", env.options.stored(self._problem))
        for key, value in unusual.items():
            self.declare_help(_help_from(key, value))
        return env

    def _jax_class(self) -> "type[TaskJaxEnv]":
        from mfgym.suite.jax_task import TaskJaxEnv

        return TaskJaxEnv

    def checkpoint(self, policy: Any, steps: int | None = None) -> None:
        """Offer the present policy for a learning curve. Only a level has one."""

    def sb3_callback(self) -> "SB3Callback":
        """A Stable-Baselines3 callback that calls `checkpoint` after each update."""
        require_extra("stable_baselines3", "train")
        from mfgym.training.callbacks import AfterUpdates

        return AfterUpdates(self.checkpoint)

    def benchmarl_callback(self) -> "BenchMARLCallback":
        """The same for a BenchMARL experiment."""
        from mfgym.integrations.benchmarl import AfterUpdates

        return AfterUpdates(self.checkpoint)

    def declare_help(self, what: str) -> None:
        """Mark the learner as privileged by something that the task cannot see."""
        self._account.note("help", str(what))

    def declare_averaging(self) -> None:
        """Say that the learner trains on the mean of the agents' rewards. That is no privilege.

        It removes the conflict that Altruism is about, so the scorecard marks it there.
        """
        if self._has_conflict:
            self._account.note("note", AVERAGED)

    def _supervisor(self, unusual: dict[str, Any], per_agent: bool) -> Any:
        notes = [("help", _help_from(key, value)) for key, value in unusual.items()]
        if not per_agent and self._has_conflict:
            notes.append(("note", TEAM_REWARD))
        hides = "track_regret" not in unusual
        return partial(
            Training,
            account=self._account,
            run_seed=self._seed,
            hides_regret=hides,
            notes=notes,
            scored_on=self._problem,
        )


class EvaluationEnvs(Envs):
    """For a policy that cannot leave its library: play `episodes` whole episodes in these envs.

    Their steps are free and their rewards are 0. Training ends with their first step.
    """

    def __init__(self, problem: Problem, reward: str, account: Account) -> None:
        super().__init__(problem, reward)
        self.episodes = scoring_episodes(problem)
        self._log = EvaluationLog(account)

    def _supervisor(self, unusual: dict[str, Any], per_agent: bool) -> Any:
        if refused := unusual.keys() - {*POLICY_OPTIONS, "reward", "track_regret"}:
            key = min(refused)
            raise MfgymError(f"{key}: an evaluation env plays the level as it is. Leave it out.")
        for key in unusual.keys() & set(POLICY_OPTIONS):
            self._log.account.note("help", _help_from(key, unusual[key]))
        return partial(Evaluation, log=self._log)


def _help_from(key: str, value: Any) -> str:
    label = f"{key}={value!r}" if isinstance(value, str | int | float) else f"another {key}"
    return PRIVILEGES.get(key) or label
