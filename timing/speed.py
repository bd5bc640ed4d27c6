"""Time the simulator against the cost of its own random numbers. Prints docs/speed.md's tables.

    python timing/speed.py [--peers | --torchrl | --jax | --agents]

Times are process CPU time on one thread, so other work on the machine matters little. Things
that are compared take turns, and each figure is the median of its turns.
"""

# ruff: noqa: E402
import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # read when NumPy is imported

import argparse
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from itertools import product
from multiprocessing import get_context
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Tuple
from gymnasium.vector import VectorEnv

import mfgym
from mfgym.envs import MeanFieldEnv, MeanFieldVectorEnv
from mfgym.integrations.agent_lists import DEFAULTS as LEARNING_OPTIONS
from mfgym.integrations.mappo import ShareEnv
from mfgym.linalg import Array
from mfgym.suite import Task

if TYPE_CHECKING:  # these need extras
    import jax
    from pettingzoo import ParallelEnv

    from mfgym.integrations.jax.env import State

HEATERS = "mfgym/SpaceHeaters-v0"
HEATER_AGENTS = 30
HEATER_STEPS = 90  # in an episode
BATCH = 1024  # envs, where a table has one size
STEPS = 360  # that time an option: whole episodes of 40, 90 or 180 steps
SPREAD_STEPS = 25  # in an episode of simple_spread, the other simulators' task

Job = Callable[[], object]
Observations = TypeVar("Observations")
EnvState = TypeVar("EnvState")


class Case(NamedTuple):
    """A job that plays one episode in each of `BATCH` envs."""

    name: str
    job: Job
    steps: int
    n_agents: int
    turns: int = 15


# The tables


def time_populations() -> None:
    print_header(
        "heaters in one env", "episode, s", "ns an agent step", "peak memory of the process, MB"
    )
    for n in (10**4, 10**5, 10**6):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for a peak of its own
            elapsed, peak_bytes = pool.submit(measure_large_episode, n).result()
        agent_step = elapsed / (HEATER_STEPS * n)
        print_row(f"{n:,}", f"{elapsed:.2f}", f"{agent_step * 1e9:.0f}", f"{peak_bytes / 1e6:.0f}")


def time_batches() -> None:
    print_header(
        "SpaceHeaters envs", "µs a step", "floor, µs", "times the floor", "agent steps a second"
    )
    for num_envs in (16, 128, 1024, 8192):
        agents = HEATER_AGENTS * num_envs
        episode = episodes_job(gym.make_vec(HEATERS, num_envs), HEATER_STEPS)
        noise = noise_job(agents, HEATER_STEPS)
        turns = 15 if num_envs <= 1024 else 3
        step, floor = median_seconds(episode, noise, turns=turns) / HEATER_STEPS
        print_row(
            f"{num_envs:,}",
            f"{step * 1e6:,.0f}",
            f"{floor * 1e6:,.0f}",
            f"{step / floor:.1f}",
            f"{agents / step / 1e6:.0f} million",
        )


def time_tasks() -> None:
    print_header(
        "task", "one env, µs a step", "times Pendulum-v1", f"{BATCH:,} envs, ns an agent step"
    )
    pendulum = episodes_job(gym.make("Pendulum-v1").unwrapped, steps=200, episodes=4)
    for task in mfgym.TASKS:
        env = cast(MeanFieldEnv, gym.make(f"mfgym/{task}-v0").unwrapped)
        envs = gym.make_vec(f"mfgym/{task}-v0", BATCH)
        steps = env.episode_steps
        single = episodes_job(env, steps, episodes=5)
        step, pendulum_step = median_seconds(single, pendulum) / [5 * steps, 4 * 200]
        (elapsed,) = median_seconds(episodes_job(envs, steps), turns=3)
        agent_step = elapsed / (steps * BATCH * env.problem.n_agents)
        print_row(
            task, f"{step * 1e6:.1f}", f"{step / pendulum_step:.1f}", f"{agent_step * 1e9:.0f}"
        )


def time_solving_and_scoring() -> None:
    print_header("call on SpaceHeaters", "ms")
    for n in (10, 10**9):
        (elapsed,) = median_seconds(solving_job(n, turns=15), turns=15)
        print_row(f"`solve`, about {n:,} agents", f"{elapsed * 1e3:.1f}")

    sizes = 2, 10**6
    jobs = [team_solving_job(n, turns=9) for n in sizes]
    for n, elapsed in zip(sizes, median_seconds(*jobs, turns=9), strict=True):
        print_row(f"the team's two costs with noise, {n:,} agents", f"{elapsed * 1e3:.0f}")
    problems = [mfgym.load("SpaceHeaters", n_agents=100 + turn) for turn in range(16)]
    (elapsed,) = median_seconds(lambda: gym.make("mfgym/MeanFieldLQG-v0", problem=problems.pop()))
    print_row("`gym.make`, on a new problem", f"{elapsed * 1e3:.0f}")

    riccati = mfgym.RiccatiPolicy("SpaceHeaters")
    (elapsed,) = median_seconds(
        lambda: mfgym.score(riccati, "SpaceHeaters", episodes=1000), turns=5
    )
    print_row("`score`, Riccati policy, 1,000 episodes", f"{elapsed * 1e3:.0f}")

    def team_policy(team_observation: Array) -> Array:
        return -0.1 * team_observation[::5]  # each agent's own state

    (elapsed,) = median_seconds(lambda: mfgym.score(team_policy, "SpaceHeaters"), turns=3)
    print_row("`score`, a team's function, 100 episodes in turn", f"{elapsed * 1e3:,.0f}")

    def agent_policy(observation: Array) -> Array:
        return -0.1 * observation[:1]

    (elapsed,) = median_seconds(lambda: mfgym.score(agent_policy, "SpaceHeaters"), turns=3)
    print_row("`score`, an agent's function, 100 episodes in turn", f"{elapsed * 1e3:,.0f}")
    if find_spec("stable_baselines3"):
        from stable_baselines3 import PPO

        from mfgym.training import AgentVecEnv

        model = PPO("MlpPolicy", AgentVecEnv("SpaceHeaters"), seed=0)
        (elapsed,) = median_seconds(lambda: mfgym.score(model, "SpaceHeaters"), turns=5)
        print_row("`score`, an SB3 model, 100 episodes", f"{elapsed * 1e3:,.0f}")


def measure_recurrent_memory() -> None:
    if find_spec("torch"):
        print_header("`score` of a GRU with its memory on itself", "s", "peak memory, MB")
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            elapsed, peak_bytes = pool.submit(score_recurrent_network, 10_000).result()
        print_row("10,000 agents, 2 steps", f"{elapsed:.1f}", f"{peak_bytes / 1e6:.0f}")


def time_options() -> None:
    """Each job takes `STEPS` steps, and is compared with one that lacks the option."""
    pendulum = episodes_job(gym.make("Pendulum-v1").unwrapped, 180, STEPS // 180)
    heaters = gym.make(HEATERS, track_regret=True).unwrapped
    task_env = Task("Coordination1", budget=10**9).env()
    plain_batch = resetting_job(groups=0)
    comparisons = {
        "one SpaceHeaters env with `track_regret`, over `Pendulum-v1`": (
            episodes_job(heaters, HEATER_STEPS, STEPS // HEATER_STEPS),
            pendulum,
        ),
        "a suite task's env on Coordination1, over `Pendulum-v1`": (
            episodes_job(task_env, task_env.episode_steps, STEPS // task_env.episode_steps),
            pendulum,
        ),
        f"{BATCH:,} heater envs after one partial reset, over before it": (
            resetting_job(groups=1),
            plain_batch,
        ),
        "the same, with some envs reset at every step": (resetting_job(HEATER_STEPS), plain_batch),
        f"{BATCH:,} heater envs with `track_regret`, over without": (
            resetting_job(groups=0, track_regret=True),
            plain_batch,
        ),
    }
    if find_spec("stable_baselines3"):
        for reward in ("local", "difference"):
            name = f'Roles3 in `AgentVecEnv` with `reward="{reward}"`, over the team\'s reward'
            comparisons[name] = roles_job(reward), roles_job("team")
    print_header("option", "µs a step", "ratio")
    for name, jobs in comparisons.items():
        with_it, without = median_seconds(*jobs, turns=5 if plain_batch in jobs else 25) / STEPS
        print_row(name, f"{with_it * 1e6:,.0f}", f"{with_it / without:.1f}")


def time_envs_by_agent() -> None:
    """With the same options in each, and the actions that its codebase would pass."""
    print_header("one env, over the PettingZoo env", "Tuple env", "`share_env`")
    for task, levels in product(("Coordination1", "Dimension1", "Credit2"), (None, 21)):
        options: dict[str, Any] = {"problem": task, "action_levels": levels, **LEARNING_OPTIONS}
        steps = mfgym.load(task).steps
        jobs = [
            pettingzoo_job(mfgym.parallel_env(**options), steps),
            tuple_job(gym.make("mfgym-tuple/MeanFieldLQG-v0", **options), steps),
            share_job(mfgym.share_env(**options), steps),
        ]
        pettingzoo, *others = median_seconds(*jobs, turns=101)
        name = f"{task}, {levels} levels" if levels else f"{task}, continuous"
        print_row(name, *(f"{each / pettingzoo:.2f}" for each in others))


def time_discrete_jax() -> None:
    print_header(f"{BATCH:,} JAX envs", "21 levels, over continuous actions")
    for task in ("Coupled", "SpaceHeaters", "Swarm"):
        discrete, continuous = median_seconds(jax_case(task, 21).job, jax_case(task).job)
        print_row(task, f"{discrete / continuous:.2f}")


def time_torchrl() -> None:
    from torchrl.envs import PettingZooWrapper, SerialEnv

    def wrapped_env() -> PettingZooWrapper:
        return PettingZooWrapper(mfgym.parallel_env("Coupled"), return_state=True)

    print_header(
        f"TorchRL {version('torchrl')}, 20 envs of Coupled", "ms a step of all 20", "ratio"
    )
    steps = 50
    native_job = partial(mfgym.torchrl_env("Coupled", 20).rollout, steps)
    wrapped_job = partial(SerialEnv(20, wrapped_env).rollout, steps)
    native, wrapped = median_seconds(native_job, wrapped_job, turns=3) / steps
    print_row("`mfgym.torchrl_env`", f"{native * 1e3:.2f}", "1")
    print_row(
        "`PettingZooWrapper` in a `SerialEnv`", f"{wrapped * 1e3:.2f}", f"{wrapped / native:.0f}"
    )


def time_jax() -> None:
    if hasattr(os, "sched_setaffinity"):  # JAX starts a thread for each core that it may use
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    cases = [jax_case(task) for task in ("Coupled", "SpaceHeaters", "Swarm")]
    cases.append(numpy_case("Coupled"))
    if find_spec("jaxmarl"):
        cases += [jaxmarl_case(n_agents) for n_agents in (3, 30)]

    title = f"{BATCH:,} envs, JAX {version('jax')}"
    print_header(title, "agents", "µs a step", "times the floor", "first call, s")
    for case in cases:
        started = time.process_time()
        case.job()
        first_call = time.process_time() - started
        agents = BATCH * case.n_agents
        noise = noise_job(agents, case.steps)
        step, floor = median_seconds(case.job, noise, turns=case.turns) / case.steps
        print_row(
            case.name,
            str(case.n_agents),
            f"{step * 1e6:,.0f}",
            f"{step / floor:.1f}",
            f"{first_call:.1f}",
        )


def time_peers() -> None:
    n_agents = 30
    swarm_steps = 60
    vmas_steps = 10

    def report(name: str, num_envs: int, job: Job, steps: int) -> None:
        (elapsed,) = median_seconds(job, turns=3)
        print_row(name, f"{num_envs:,}", f"{n_agents * num_envs * steps / elapsed:,.0f}")

    print_header(f"{n_agents} agents", "envs", "agent steps a second")
    swarm = mfgym.parallel_env("Swarm", n_agents=n_agents)
    report("mfgym Swarm, PettingZoo", 1, pettingzoo_job(swarm, swarm_steps), swarm_steps)
    if find_spec("mpe2"):
        from mpe2 import simple_spread_v4

        spread = simple_spread_v4.parallel_env(
            N=n_agents, continuous_actions=True, max_cycles=SPREAD_STEPS
        )
        name = f"MPE2 {version('mpe2')} simple_spread"
        report(name, 1, pettingzoo_job(spread, SPREAD_STEPS), SPREAD_STEPS)
    swarms = gym.make_vec("mfgym/Swarm-v0", BATCH, n_agents=n_agents)
    report("mfgym Swarm, vector env", BATCH, episodes_job(swarms, swarm_steps), swarm_steps)
    if find_spec("vmas"):
        import vmas

        world = vmas.make_env("simple_spread", num_envs=BATCH, n_agents=n_agents, seed=0)
        actions = world.get_random_actions()

        def play() -> None:
            world.reset()
            for _ in range(vmas_steps):
                world.step(actions)

        report(f"VMAS {version('vmas')} simple_spread, CPU", BATCH, play, vmas_steps)


# What is timed


def episodes_job(env: gym.Env | VectorEnv, steps: int, episodes: int = 1) -> Job:
    """Plays whole episodes, with their resets, on a fixed small action."""
    env.reset(seed=0)
    env.action_space.seed(0)
    action = 0.1 * env.action_space.sample()

    def job() -> None:
        for _ in range(episodes):
            env.reset()
            for _ in range(steps):
                env.step(action)

    return job


def resetting_job(groups: int, track_regret: bool = False) -> Job:
    """Steps `BATCH` heater envs, after resetting `groups` parts of them, each a step later."""
    envs = gym.make_vec(HEATERS, BATCH, track_regret=track_regret)
    envs.reset(seed=0)
    action = 0.1 * envs.action_space.sample()
    for group in range(groups):
        envs.step(action)
        envs.reset(options={"reset_mask": np.arange(BATCH) % HEATER_STEPS == group})
    return lambda: [envs.step(action)[1] for _ in range(STEPS)]


def roles_job(reward: str) -> Job:
    from mfgym.training import AgentVecEnv

    env = AgentVecEnv("Roles3", units="neutral", reward=reward)
    env.reset()
    action = np.full((env.num_envs, env.problem.du), 0.1, np.float32)
    return lambda: [env.step(action)[1] for _ in range(STEPS)]


def pettingzoo_job(env: "ParallelEnv", steps: int) -> Job:
    """Plays one episode, with its reset, on fixed actions."""
    env.reset(seed=0)
    actions = {agent: fixed_action(env.action_space(agent)) for agent in env.agents}
    return episode_job(env, actions, steps)


def tuple_job(env: gym.Env, steps: int) -> Job:
    return episode_job(env, list(map(fixed_action, cast(Tuple, env.action_space))), steps)


def share_job(env: ShareEnv, steps: int) -> Job:
    actions = np.array(list(map(fixed_action, env.action_space))).reshape(env.n_agents, -1)
    return episode_job(env, actions, steps)


def fixed_action(space: gym.Space[Any]) -> Any:
    """A small one, or any on a grid."""
    action = space.sample()
    return 0.1 * action if isinstance(space, Box) else action


def episode_job(env: Any, actions: Any, steps: int) -> Job:
    def job() -> None:
        env.reset()
        for _ in range(steps):
            env.step(actions)

    return job


def noise_job(size: int, steps: int) -> Job:
    """The floor: it only draws `size` normal numbers a step, into memory that it already has."""
    generator = np.random.default_rng(0)
    out = np.empty(size)

    def job() -> None:
        for _ in range(steps):
            generator.standard_normal(out=out)

    return job


def solving_job(n_agents: int, turns: int) -> Job:
    """Solves a new problem in each turn and in the warm-up, so that no cache can answer."""
    problems = [mfgym.load("SpaceHeaters", n_agents=n_agents + turn) for turn in range(turns + 1)]
    return lambda: mfgym.solve(problems.pop())


def team_solving_job(n_agents: int, turns: int) -> Job:
    """The same for `team_lower_bound` and `team_cost`, which needs it."""
    problems = [
        mfgym.load("SpaceHeatersNoisy", n_agents=n_agents, R=1 + turn / 1000)
        for turn in range(turns + 1)
    ]
    return lambda: mfgym.solve(problems.pop()).team_cost


def compiled_job(
    reset: Callable[["jax.Array"], tuple[Observations, EnvState]],
    step: Callable[["jax.Array", Observations, EnvState], tuple[Observations, EnvState, object]],
    steps: int,
) -> Job:
    """Plays an episode in each of `BATCH` envs. `step` picks its actions, and returns rewards."""
    import jax

    def scan_step(
        carry: tuple[Observations, EnvState], key: jax.Array
    ) -> tuple[tuple[Observations, EnvState], object]:
        observations, state = carry
        observations, state, rewards = step(key, observations, state)
        return (observations, state), rewards

    @jax.jit
    def play(key: jax.Array) -> object:
        keys = jax.random.split(key, (steps + 1, BATCH))
        reset_keys, step_keys = keys[0], keys[1:]
        return jax.lax.scan(jax.vmap(scan_step), jax.vmap(reset)(reset_keys), step_keys)

    return lambda: jax.block_until_ready(play(jax.random.key(0)))


def jax_case(task: str, levels: int | None = None) -> Case:
    env = mfgym.jax_env(task, action_levels=levels)

    def step(
        key: "jax.Array", observations: "jax.Array", state: "State"
    ) -> tuple["jax.Array", "State", "jax.Array"]:
        actions = -0.1 * observations[:, : env.action_size]
        if levels:  # a policy that is about as cheap
            actions = levels // 2 + (actions > 0)
        observations, state, reward, _done, _info = env.step(key, state, actions)
        return observations, state, reward

    job = compiled_job(env.reset, step, env.episode_steps)
    return Case(f"`jax_env`, {task}", job, env.episode_steps, env.n_agents)


def jaxmarl_case(n_agents: int) -> Case:
    import jaxmarl

    env = jaxmarl.make(
        "MPE_simple_spread_v3",
        num_agents=n_agents,
        num_landmarks=n_agents,
        action_type="Continuous",
    )

    def step(
        key: "jax.Array", observations: dict[str, "jax.Array"], state: EnvState
    ) -> tuple[dict[str, "jax.Array"], EnvState, dict[str, "jax.Array"]]:
        actions = {agent: abs(0.1 * observation[:5]) for agent, observation in observations.items()}
        observations, state, rewards, _dones, _infos = env.step(key, state, actions)
        return observations, state, rewards

    job = compiled_job(env.reset, step, SPREAD_STEPS)
    return Case(f"JaxMARL {version('jaxmarl')} simple_spread", job, SPREAD_STEPS, n_agents, turns=3)


def numpy_case(task: str) -> Case:
    envs = cast(MeanFieldVectorEnv, gym.make_vec(f"mfgym/{task}-v0", BATCH))
    job = episodes_job(envs, envs.episode_steps)
    return Case(f"NumPy vector env, {task}", job, envs.episode_steps, envs.problem.n_agents)


# Measuring and printing


def median_seconds(*jobs: Job, turns: int = 15) -> Array:
    """The median CPU time of each job, after one turn to warm up."""
    times = np.zeros((turns + 1, len(jobs)))
    for turn in range(turns + 1):
        for index, job in enumerate(jobs):
            started = time.process_time()
            job()
            times[turn, index] = time.process_time() - started
    return np.median(times[1:], axis=0)


def measure_large_episode(n_agents: int) -> tuple[float, int]:
    """An episode's seconds, and the peak memory of this process in bytes."""
    env = gym.make(HEATERS, n_agents=n_agents).unwrapped
    (elapsed,) = median_seconds(episodes_job(env, HEATER_STEPS), turns=2)
    return elapsed, peak_memory()


def score_recurrent_network(n_agents: int) -> tuple[float, int]:
    """The same for a score in which each agent needs a copy of a network of 0.8 MB."""
    from torch import Tensor, nn

    class Recurrent(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.cell, self.head = nn.GRUCell(3, 256), nn.Linear(256, 1)
            self.reset()

        def reset(self) -> None:
            self.memory: Tensor | None = None

        def forward(self, observation: Tensor) -> Tensor:
            self.memory = self.cell(observation, self.memory)
            return self.head(self.memory)

    started = time.process_time()
    mfgym.score(Recurrent(), mfgym.load("Coupled", n_agents=n_agents, horizon=2), episodes=1)
    return time.process_time() - started, peak_memory()


def peak_memory() -> int:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit


def print_header(*columns: str) -> None:
    print()
    print_row(*columns)
    print("|---" * len(columns) + "|")


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peers", action="store_true", help="time VMAS and MPE2, if installed")
    parser.add_argument("--torchrl", action="store_true", help="time the TorchRL env")
    parser.add_argument("--jax", action="store_true", help="time the JAX env, and JaxMARL's")
    parser.add_argument("--agents", action="store_true", help="time EPyMARL's and MAPPO's envs")
    arguments = parser.parse_args()
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {platform.machine()}")
    if arguments.torchrl:
        time_torchrl()
    elif arguments.jax:
        time_jax()
        time_discrete_jax()
    elif arguments.agents:
        time_envs_by_agent()
    elif arguments.peers:
        time_peers()
    else:
        time_populations()  # first, since on Linux a child inherits its parent's peak memory
        measure_recurrent_memory()
        time_batches()
        time_tasks()
        time_solving_and_scoring()
        time_options()


if __name__ == "__main__":
    main()
