"""Certainty equivalence: fit linear dynamics and a quadratic cost, and solve the estimate.

    mfgym suite --trainer baselines.least_squares:train --out card

It sees observations and the team's reward, and is told no matrix. It knows which columns of an
observation are which, and that the problem splits into subsystems: each type's deviations from its
mean, and the means.

Shapes are in T steps, n agents, and the sizes ds of an agent's state and du of its action.
"""

from typing import NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray
from scipy.linalg import lstsq

import mfgym
from mfgym.suite import Task

ROUNDS: int = 4  # of collecting, fitting and solving
EXPLORATION: float = 0.1  # the action noise's standard deviation, as a share of the action box
WINDOW: int = 16  # how many measurements and actions stand for a state that is not observed
SAMPLES_PER_WEIGHT: int = 4  # in the fit of the cost; rewards hold no noise, so few are needed
MIN_COST_SAMPLES: int = 2000

Array = NDArray[np.floating]


class Episodes(NamedTuple):
    states: Array  # (T + 1, episodes, n, ds)
    actions: Array  # (T, episodes, n, du)
    costs: Array  # (T, episodes)


class Transitions(NamedTuple):
    """Each array is (team steps, agents, size). The subsystem of the means has one agent."""

    states: Array
    actions: Array
    next_states: Array


class Dynamics(NamedTuple):
    """The next state is A s + B u."""

    A: Array
    B: Array


class Cost(NamedTuple):
    """A subsystem costs the mean of s'Qs + u'Ru over its agents."""

    Q: Array
    R: Array


class Gains(NamedTuple):
    Kx: list[Array]  # for each type, (T, du, ds)
    Kz: Array  # (T, size of V, size of Z + 1)


class Controller(mfgym.Policy):
    """u = Kx_t (s - its type's mean) + its type's part of V, where V = Kz_t (Z, 1).

    s is an agent's state, and Z and V are the types' mean states and mean actions, stacked.
    Without gains, every action is 0.
    """

    def __init__(self, layout: mfgym.Layout, gains: Gains | None = None) -> None:
        self.layout = layout
        self.gains = gains

    def states_of(self, observations: Array, previous_states: Array | None) -> Array:
        """Each agent's own state or, under noisy observation, its last measurements and actions."""
        fields = self.layout.fields
        if "last_action" not in fields:
            return observations[:, fields["own"]].astype(float)
        newest = observations[:, : fields["last_action"].stop].astype(float)
        count, width = newest.shape
        if previous_states is None:
            previous_states = np.zeros((count, WINDOW * width))
        return np.concatenate([newest, previous_states[:, :-width]], axis=1)

    def predict(
        self,
        observation: Array,
        state: Array | None = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Array]:
        states = self.states_of(observation, state)
        count, ds = states.shape
        du = len(self.layout.action_bound)
        if self.gains is None:
            return np.zeros((count, du)), states

        t = self.layout.step_of(observation)[0]  # all episodes are at the same step
        types = self.layout.type_of(observation)
        agents = np.arange(count)
        Z = observation[:, self.layout.fields.get("mean", slice(0))]  # empty if nothing is shared
        deviations = states
        if Z.size:
            deviations = states - Z.reshape(count, -1, ds)[agents, types]

        V = np.column_stack([Z, np.ones(count)]) @ self.gains.Kz[t].T
        actions = V.reshape(count, -1, du)[agents, types]
        for k, Kx in enumerate(self.gains.Kx):
            actions[types == k] += deviations[types == k] @ Kx[t].T
        return actions.clip(-1, 1), states


def collect(
    env: VectorEnv, task: Task, controller: Controller, rng: np.random.Generator
) -> Episodes:
    """Play one episode in each env, with noise on the controller's actions."""
    by_agent = (env.num_envs * task.n_agents, -1)
    by_team = (env.num_envs, task.n_agents, -1)
    all_states, all_actions, all_costs = [], [], []

    observations, _ = env.reset(seed=int(rng.integers(2**31)))
    states = None
    for _ in range(task.episode_steps):
        actions, states = controller.predict(observations.reshape(by_agent), states)
        actions = actions + EXPLORATION * rng.standard_normal(actions.shape)
        observations, rewards, *_ = env.step(actions.reshape(env.num_envs, -1))
        all_states.append(states.reshape(by_team))
        all_actions.append(actions.reshape(by_team))
        all_costs.append(-rewards)
    last_states = controller.states_of(observations.reshape(by_agent), states)
    all_states.append(last_states.reshape(by_team))
    return Episodes(np.array(all_states), np.array(all_actions), np.array(all_costs))


def join(rounds: list[Episodes]) -> Episodes:
    return Episodes(
        states=np.concatenate([episodes.states for episodes in rounds], axis=1),
        actions=np.concatenate([episodes.actions for episodes in rounds], axis=1),
        costs=np.concatenate([episodes.costs for episodes in rounds], axis=1),
    )


def split_into_subsystems(
    episodes: Episodes, types: NDArray[np.int64], sees_means: bool
) -> list[Transitions]:
    """Each type's deviations from its mean, and last the means, whose state is (Z, 1).

    Where agents do not see the means, a type keeps its whole states and actions, and the last
    subsystem has only the constant 1.
    """
    _, _, n, ds = episodes.states.shape
    du = episodes.actions.shape[-1]
    team = Transitions(
        states=episodes.states[:-1].reshape(-1, n, ds),
        actions=episodes.actions.reshape(-1, n, du),
        next_states=episodes.states[1:].reshape(-1, n, ds),
    )
    by_type = [
        Transitions(*(array[:, types == k] for array in team)) for k in range(types.max() + 1)
    ]
    ones = np.ones((len(team.states), 1, 1))
    if not sees_means:
        no_actions = np.zeros((len(team.states), 1, du))
        return [*by_type, Transitions(ones, no_actions, ones)]

    deviations, means = [], []
    for agents in by_type:
        mean = Transitions(*(array.mean(axis=1, keepdims=True) for array in agents))
        deviation = Transitions(
            states=agents.states - mean.states,
            actions=agents.actions - mean.actions,
            next_states=agents.next_states - mean.next_states,
        )
        means.append(mean)
        deviations.append(deviation)
    stacked_means = Transitions(
        states=np.concatenate([mean.states for mean in means] + [ones], axis=2),
        actions=np.concatenate([mean.actions for mean in means], axis=2),
        next_states=np.concatenate([mean.next_states for mean in means] + [ones], axis=2),
    )
    return [*deviations, stacked_means]


def regress(inputs: Array, targets: Array, sample_weights: Array) -> Array:
    """F in target = F input, by weighted least squares. F is 0 where the inputs do not vary."""
    inputs = inputs * sample_weights[:, None]
    targets = targets * sample_weights[:, None]
    solution, *_ = lstsq(inputs.T @ inputs, inputs.T @ targets, cond=1e-10, lapack_driver="gelsy")
    return solution.T


def fit_dynamics(subsystem: Transitions) -> Dynamics:
    ds = subsystem.states.shape[2]
    du = subsystem.actions.shape[2]
    inputs = np.concatenate([subsystem.states, subsystem.actions], axis=2).reshape(-1, ds + du)
    targets = subsystem.next_states.reshape(-1, ds)
    # Steps that have diverged weigh less, since float32 observations round them coarsely.
    sample_weights = 1 / np.sqrt(1 + (inputs**2).mean(axis=1) / 100)
    A, B = np.hsplit(regress(inputs, targets, sample_weights), [ds])
    return Dynamics(A, B)


def quadratic_features(vectors: Array) -> Array:
    """For each team step, the upper triangle of the mean of v v' over the agents' vectors v."""
    _, agents, size = vectors.shape
    i, j = np.triu_indices(size)
    products = vectors.transpose(0, 2, 1) @ vectors
    return products[:, i, j] / agents


def positive_definite_matrix(coefficients: Array, size: int) -> Array:
    """The matrix of the form with these coefficients on `quadratic_features`, made definite."""
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = coefficients
    eigenvalues, eigenvectors = np.linalg.eigh((upper + upper.T) / 2)
    return (eigenvectors * eigenvalues.clip(1e-9)) @ eigenvectors.T


def fit_costs(subsystems: list[Transitions], costs: Array, rng: np.random.Generator) -> list[Cost]:
    """One regression for all subsystems, since only the sum of their costs is seen."""
    # The cost has one quadratic form for each block: Q and R of the first subsystem, and so on.
    blocks = []
    for subsystem in subsystems:
        blocks += [subsystem.states, subsystem.actions]
    sizes = [block.shape[2] for block in blocks]
    weight_counts = [size * (size + 1) // 2 for size in sizes]

    sample_count = max(SAMPLES_PER_WEIGHT * sum(weight_counts), MIN_COST_SAMPLES)
    chosen = rng.permutation(len(costs))[:sample_count]
    features = np.hstack([quadratic_features(block[chosen]) for block in blocks])
    targets = costs[chosen]
    sample_weights = 1 / (targets + np.median(targets))
    coefficients = regress(features, targets[:, None], sample_weights).ravel()

    by_block = np.split(coefficients, np.cumsum(weight_counts)[:-1])
    matrices = [
        positive_definite_matrix(block_coefficients, size)
        for block_coefficients, size in zip(by_block, sizes, strict=True)
    ]
    return [Cost(Q, R) for Q, R in zip(matrices[::2], matrices[1::2], strict=True)]


def riccati_gains(dynamics: Dynamics, cost: Cost, steps: int) -> Array:
    """The optimal gains (steps, du, ds), by the backward recursion on the cost-to-go M."""
    A, B = dynamics
    Q, R = cost
    M = np.zeros_like(Q)
    gains = []
    for _ in range(steps):
        K = -np.linalg.solve(R + B.T @ M @ B, B.T @ M @ A)
        closed_loop = A + B @ K
        M = Q + K.T @ R @ K + closed_loop.T @ M @ closed_loop
        gains.append(K)
    return np.array(gains[::-1])


def train(task: Task, seed: int) -> Controller:
    rng = np.random.default_rng(seed)
    episodes_per_round = max(task.budget // (ROUNDS * task.n_agents * task.episode_steps), 1)
    env = task.vector_env(episodes_per_round)
    observations, _ = env.reset(seed=seed)
    types = env.layout.type_of(observations[0].reshape(task.n_agents, -1))  # alike in every team

    controller = Controller(env.layout)
    rounds = []
    for _ in range(ROUNDS):
        task.checkpoint(controller)
        rounds.append(collect(env, task, controller, rng))
        episodes = join(rounds)
        subsystems = split_into_subsystems(episodes, types, sees_means="mean" in env.layout.fields)
        costs = fit_costs(subsystems, episodes.costs.ravel(), rng)
        *Kx, Kz = [
            riccati_gains(fit_dynamics(subsystem), cost, task.episode_steps)
            for subsystem, cost in zip(subsystems, costs, strict=True)
        ]
        controller = Controller(env.layout, Gains(Kx, Kz))
    return controller
