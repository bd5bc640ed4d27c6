"""Time the simulator against the cost of its own random numbers. Prints docs/speed.md's tables.

    python timing/speed.py [--peers | --torchrl | --jax]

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
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from multiprocessing import get_context

import gymnasium as gym
import numpy as np

import mfgym
from mfgym.envs.simulator import Simulator

HEATERS = "mfgym/SpaceHeaters-v0"


def seconds(*jobs, turns=15):
    """The median CPU time of each job, after one turn to warm up."""
    times = np.zeros((turns + 1, len(jobs)))
    for turn in times:
        for i, job in enumerate(jobs):
            start = time.process_time()
            job()
            turn[i] = time.process_time() - start
    return np.median(times[1:], axis=0)


def episodes(env, steps, count=1):
    """A job that plays whole episodes, with their resets, on a fixed small action."""
    env.reset(seed=0)
    env.action_space.seed(0)
    action = 0.1 * env.action_space.sample()

    def job():
        for _ in range(count):
            env.reset()
            for _ in range(steps):
                env.step(action)

    return job


def noise(size, steps):
    """A job that only draws `size` normal numbers a step, into memory it already has."""
    generator, out = np.random.default_rng(0), np.empty(size)
    return lambda: [generator.standard_normal(out=out) for _ in range(steps)]


def table(*columns):
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def batches():
    table("SpaceHeaters envs", "µs a step", "floor, µs", "times the floor", "agent steps a second")
    for size in (16, 128, 1024, 8192):
        jobs = episodes(gym.make_vec(HEATERS, size), 90), noise(30 * size, 90)
        step, floor = seconds(*jobs, turns=15 if size <= 1024 else 3) / 90
        cells = f"{step * 1e6:,.0f}", f"{floor * 1e6:,.0f}", f"{step / floor:.1f}"
        row(f"{size:,}", *cells, f"{30 * size / step / 1e6:.0f} million")


def tasks():
    table("task", "one env, µs a step", "times Pendulum-v1", "1,024 envs, ns an agent step")
    pendulum = episodes(gym.make("Pendulum-v1").unwrapped, 200, 4)
    for name in mfgym.problem.TASKS:
        env, envs = gym.make(f"mfgym/{name}-v0").unwrapped, gym.make_vec(f"mfgym/{name}-v0", 1024)
        steps = env.episode_steps
        ours, theirs = seconds(episodes(env, steps, 5), pendulum) / [5 * steps, 800]
        batch = seconds(episodes(envs, steps), turns=3)[0] / (steps * 1024 * env.problem.n_agents)
        row(name, f"{ours * 1e6:.1f}", f"{ours / theirs:.1f}", f"{batch * 1e9:.0f}")


def large_episode(n):
    elapsed = seconds(episodes(gym.make(HEATERS, n_agents=n).unwrapped, 90), turns=2)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return elapsed, peak * (1 if sys.platform == "darwin" else 1024)


def populations():
    table("heaters in one env", "episode, s", "ns an agent step", "peak memory of the process, MB")
    for n in (10**4, 10**5, 10**6):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for a peak of its own
            elapsed, peak = pool.submit(large_episode, n).result()
        row(f"{n:,}", f"{elapsed:.2f}", f"{elapsed / (90 * n) * 1e9:.0f}", f"{peak / 1e6:.0f}")


def solving_and_scoring():
    table("call on SpaceHeaters", "ms")
    for n in (10, 10**9):
        # A new problem each turn, so that no cache can answer.
        problems = [mfgym.load("SpaceHeaters", n_agents=n + turn) for turn in range(16)]
        elapsed = seconds(lambda problems=problems: mfgym.solve(problems.pop()))[0]
        row(f"`solve`, about {n:,} agents", f"{elapsed * 1e3:.1f}")
    policy = mfgym.RiccatiPolicy("SpaceHeaters")
    elapsed = seconds(lambda: mfgym.score(policy, "SpaceHeaters", episodes=1000), turns=5)[0]
    row("`score`, Riccati policy, 1,000 episodes", f"{elapsed * 1e3:.0f}")
    elapsed = seconds(lambda: mfgym.score(lambda team: -0.1 * team[::5], "SpaceHeaters"), turns=3)[
        0
    ]
    row("`score`, a team's function, 100 episodes in turn", f"{elapsed * 1e3:,.0f}")


def tracking():
    table("SpaceHeaters envs", "µs a step", "with `track_regret`")
    for size in (1, 1024):
        envs = [gym.make_vec(HEATERS, size, track_regret=track) for track in (False, True)]
        times = seconds(*(episodes(env, 90) for env in envs), turns=7) / 90
        row(f"{size:,}", *(f"{each * 1e6:,.0f}" for each in times))


def tuning():
    table("SpaceHeaters simulator", "by the equations, µs a step", "tuned", "ratio")
    for size in (1, 1024):
        simulators = [Simulator("SpaceHeaters", size, tuned=tuned) for tuned in (False, True)]
        jobs = (lambda s=s: (s.reset(), [s.step(s.u) for _ in range(90)]) for s in simulators)
        plain, tuned = seconds(*jobs, turns=5) / 90
        row(
            f"{size:,} env{'s' * (size > 1)}",
            f"{plain * 1e6:,.0f}",
            f"{tuned * 1e6:,.0f}",
            f"{plain / tuned:.1f}",
        )


def parallel_episode(env, steps):
    env.reset(seed=0)
    actions = {agent: 0.1 * env.action_space(agent).sample() for agent in env.agents}
    return lambda: (env.reset(), [env.step(actions) for _ in range(steps)])


def torchrl():
    from torchrl.envs import PettingZooWrapper, SerialEnv

    def wrapped():
        return PettingZooWrapper(mfgym.parallel_env("Coupled"), return_state=True)

    table(f"TorchRL {version('torchrl')}, 20 envs of Coupled", "ms a step of all 20", "ratio")
    envs = {
        "`mfgym.torchrl_env`": mfgym.torchrl_env("Coupled", 20),
        "`PettingZooWrapper` in a `SerialEnv`": SerialEnv(20, wrapped),
    }
    times = seconds(*(partial(env.rollout, 50) for env in envs.values()), turns=3) / 50
    for name, each in zip(envs, times, strict=True):
        row(name, f"{each * 1e3:.2f}", f"{each / times[0]:.0f}")


def compiled_episode(reset, step, steps, size):
    """A job that plays a whole episode in each of `size` envs. `step` takes its own actions."""
    import jax

    @jax.jit
    def play(key):
        keys = jax.random.split(key, (steps + 1, size))
        return jax.lax.scan(jax.vmap(step), jax.vmap(reset)(keys[0]), keys[1:])

    return lambda: jax.block_until_ready(play(jax.random.key(0)))


def compiled():
    if hasattr(os, "sched_setaffinity"):  # JAX starts a thread for each core that it may use
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    def ours(name):
        env = mfgym.jax_env(name)

        def step(carry, key):
            rows, state, reward, _, _ = env.step(
                key, carry[1], -0.1 * carry[0][:, : env.action_size]
            )
            return (rows, state), reward

        job = compiled_episode(env.reset, step, env.episode_steps, 1024)
        return job, env.episode_steps, env.n_agents

    def theirs(n):
        import jaxmarl

        env = jaxmarl.make(
            "MPE_simple_spread_v3", num_agents=n, num_landmarks=n, action_type="Continuous"
        )

        def step(carry, key):
            actions = {agent: abs(0.1 * row[:5]) for agent, row in carry[0].items()}
            observations, state, rewards, _, _ = env.step(key, carry[1], actions)
            return (observations, state), rewards

        return compiled_episode(env.reset, step, 25, 1024), 25, n

    def vector(name):
        envs = gym.make_vec(f"mfgym/{name}-v0", 1024)
        return episodes(envs, envs.episode_steps), envs.episode_steps, envs.problem.n_agents

    cases = {f"`jax_env`, {name}": ours(name) for name in ("Coupled", "SpaceHeaters", "Swarm")}
    cases["NumPy vector env, Coupled"] = vector("Coupled")
    if find_spec("jaxmarl"):
        cases |= {f"JaxMARL {version('jaxmarl')} simple_spread, {n}": theirs(n) for n in (3, 30)}
    table(
        f"1,024 envs, JAX {version('jax')}",
        "agents",
        "µs a step",
        "times the floor",
        "ns an agent step",
    )
    for name, (job, steps, n) in cases.items():
        turns = 3 if "JaxMARL" in name else 15
        step, floor = seconds(job, noise(1024 * n, steps), turns=turns) / steps
        cells = f"{step * 1e6:,.0f}", f"{step / floor:.1f}", f"{step / (1024 * n) * 1e9:,.0f}"
        row(name.removesuffix(f", {n}"), n, *cells)


def peers():
    table("30 agents", "envs", "agent steps a second")

    def report(name, size, job, steps):
        row(name, f"{size:,}", f"{30 * size * steps / seconds(job, turns=3)[0]:,.0f}")

    report(
        "mfgym Swarm, PettingZoo",
        1,
        parallel_episode(mfgym.parallel_env("Swarm", n_agents=30), 60),
        60,
    )
    if find_spec("mpe2"):
        from mpe2 import simple_spread_v4

        env = simple_spread_v4.parallel_env(N=30, continuous_actions=True, max_cycles=25)
        report(f"MPE2 {version('mpe2')} simple_spread", 1, parallel_episode(env, 25), 25)
    envs = gym.make_vec("mfgym/Swarm-v0", 1024, n_agents=30)
    report("mfgym Swarm, vector env", 1024, episodes(envs, 60), 60)
    if find_spec("vmas"):
        import vmas

        world = vmas.make_env("simple_spread", num_envs=1024, n_agents=30, seed=0)
        actions = world.get_random_actions()
        name = f"VMAS {version('vmas')} simple_spread, CPU"
        report(name, 1024, lambda: (world.reset(), [world.step(actions) for _ in range(10)]), 10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peers", action="store_true", help="time VMAS and MPE2, if installed")
    parser.add_argument("--torchrl", action="store_true", help="time the TorchRL env")
    parser.add_argument("--jax", action="store_true", help="time the JAX env, and JaxMARL's")
    arguments = parser.parse_args()
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {platform.machine()}")
    # Populations go first: on Linux a child process inherits its parent's peak memory.
    sections = (
        [peers]
        if arguments.peers
        else [populations, batches, tasks, solving_and_scoring, tracking, tuning]
    )
    for section in [torchrl] if arguments.torchrl else [compiled] if arguments.jax else sections:
        section()
