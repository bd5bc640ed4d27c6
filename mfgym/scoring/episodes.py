"""Play seeded episodes in batches of bounded size, for every tool that judges a policy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.control import filter_gains
from mfgym.control.regret import split_means, transform
from mfgym.envs import Batch
from mfgym.errors import MfgymError, whole
from mfgym.policies import named_policy
from mfgym.problem import Array, Problem, ProblemLike, at, load
from mfgym.scoring.actors import Actor
from mfgym.simulator import Simulator

ENV_OPTIONS = ("units", "consensus", "history", "kalman")
BATCH_AGENTS = 2**15  # agents simulated at once, unless a single episode has more
BATCH_EPISODES = 1024
# An env's integer seed has an empty spawn key, and spawned children count up from zero.
_SCORING_KEY = 0x5C04E000


def episode_seed(seed: int, episode: int) -> np.random.SeedSequence:
    """The noise of one scoring episode: a stream that no training env uses."""
    return np.random.SeedSequence(seed, spawn_key=(_SCORING_KEY, episode))


class Frame(NamedTuple):
    """One step of one batch, in physical units. Components come first, as in the simulator."""

    episodes: slice
    t: int
    deviations: list[Array]  # a type: d_i (dx, envs, n_k), before the step
    Z: Array  # (K dx, envs), before the step
    efforts: list[Array]  # a type: u_i - v_k (du, envs, n_k)
    V: Array  # (K du, envs)
    cost: Array  # (envs,), undiscounted; infinite once a diverged policy stops giving numbers
    diverged: NDArray[np.bool_]
    saturated: int  # how many action components are at or beyond the action space's edge


class Player:
    """A policy and a problem, checked against each other, with the env options settled."""

    def __init__(
        self,
        policy: Any,
        problem: ProblemLike,
        seed: int,
        acts_for: str | None = None,
        deterministic: bool = True,
        **env_options: Any,
    ) -> None:
        self.problem, self.seed = load(problem), whole("seed", seed, 0)
        for key in env_options.keys() - set(ENV_OPTIONS):
            raise MfgymError(
                f"{key}: unknown option; the env options are {', '.join(ENV_OPTIONS)}. "
                "Set a problem's keys with mfgym.load(problem, key=value)."
            )
        if isinstance(policy, type):
            raise MfgymError(f"policy: expected an instance, got the class {policy.__name__}.")
        if isinstance(policy, str):
            units = env_options.get("units", "normalized")
            policy = named_policy(policy, self.problem, units, self.seed)
        own = getattr(policy, "env_options", {})
        self.options = {**own, **env_options}
        if "units" in own and own["units"] != self.options["units"]:
            raise MfgymError(
                f"units: the policy works in {own['units']!r} units, got "
                f"{self.options['units']!r}. Leave the option out."
            )
        if hasattr(policy, "check_problem"):
            policy.check_problem(self.problem)
        trial = Batch(self.problem, 1, **self.options)
        rows = trial.reset([episode_seed(self.seed, 0)])
        self.actor = Actor(policy, trial, rows, acts_for, deterministic)
        self._filter = filter_gains(self.problem, "central") if self.problem.noisy else None

    def start(self, episodes: slice, steps: int) -> tuple[Batch, Any]:
        """A batch at the start of these episodes, and its rows."""
        seeds = [episode_seed(self.seed, i) for i in range(episodes.start, episodes.stop)]
        batch = Batch(self.problem, len(seeds), **{**self.options, "episode_steps": steps})
        self.actor.reset()
        return batch, batch.reset(seeds)

    def act(self, rows: Any, diverged: NDArray[np.bool_]) -> tuple[Array, NDArray[np.bool_]]:
        """The actions, and the diverged episodes in which the policy has overflowed.

        Those take zeros, so that the rest of the batch can go on. A NaN anywhere else is the
        policy's own fault, and the env refuses it.
        """
        if not diverged.any():
            return self.actor(rows), diverged
        with np.errstate(over="ignore", invalid="ignore"):
            actions = self.actor(rows)
        lost = diverged & ~np.isfinite(actions).all(axis=(1, 2))
        return np.where(lost[:, None, None], 0.0, actions), lost

    def play(self, episodes: int, steps: int) -> Iterator[Frame]:
        """Every step of episodes 0 ... episodes - 1, one batch after another."""
        problem = self.problem
        size = min(BATCH_EPISODES, max(1, BATCH_AGENTS // problem.n_agents))
        for first in range(0, episodes, size):
            chosen = slice(first, min(first + size, episodes))
            batch, rows = self.start(chosen, steps)
            central = _CentralDeviations(problem, self._filter)
            diverged = np.zeros(batch.num_envs, dtype=bool)
            edge = batch.layout.action_bound * (1 - 1e-6)  # a clipped float32 falls just short
            for t in range(steps):
                actions, lost = self.act(rows, diverged)
                deviations, Z = central.observe(batch.simulator, t), batch.simulator.Z.copy()
                step = batch.step(actions)
                rows, diverged = step.rows, step.diverged
                efforts, V = split_means(batch.simulator.u, problem)
                central.advance(efforts, t)
                cost = np.where(lost, np.inf, step.cost)
                saturated = int(np.count_nonzero(np.abs(actions) >= edge))
                yield Frame(chosen, t, deviations, Z, efforts, V, cost, diverged, saturated)


class _CentralDeviations:
    """x_i - z as the central controller knows it: exactly, or through its Kalman filter.

    c_i <- c_i + L_t (y_i - m_y - Cx c_i);   act;   c_i <- A c_i + B (u_i - v)
    """

    def __init__(self, problem: Problem, gains: tuple[Array, ...] | None) -> None:
        self._problem, self._gains = problem, gains
        self._estimates = [np.zeros((problem.dx, 1, 1)) for _ in problem.types]

    @np.errstate(over="ignore", invalid="ignore")
    def observe(self, simulator: Simulator, t: int) -> list[Array]:
        if self._gains is None:
            return split_means(simulator.x, self._problem)[0]
        readings = split_means(simulator.y, self._problem)[0]
        self._estimates = [
            c + transform(at(L, t), y - transform(at(kind.Cx, t), c))
            for c, y, L, kind in zip(
                self._estimates, readings, self._gains, self._problem.types, strict=True
            )
        ]
        return self._estimates

    @np.errstate(over="ignore", invalid="ignore")
    def advance(self, efforts: list[Array], t: int) -> None:
        if self._gains is not None:
            self._estimates = [
                transform(at(kind.A, t), c) + transform(at(kind.B, t), u)
                for c, u, kind in zip(self._estimates, efforts, self._problem.types, strict=True)
            ]
