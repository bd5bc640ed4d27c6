"""The control engineer's answer: fit a linear model and a quadratic cost, and solve the estimate.

mfgym suite --trainer train_scripts.suite_least_squares:train --out card

It sees rows and the team's reward. It knows which columns of a row are which, and that the problem
splits into each type's deviations from its mean, and the means. It is told no matrix.
"""

import numpy as np
from scipy.linalg import lstsq

import mfgym
from mfgym.suite import Task

ROUNDS = 4  # of collecting, fitting and solving
EXPLORATION = 0.1  # as a share of the action box
WINDOW = 16  # the readings and actions that stand for the state, where that is not seen
SAMPLES_A_WEIGHT = 4  # rewards hold no noise, so few are needed


class Controller(mfgym.Policy):
    """u = Kx_t (s - its type's mean) + Kz_t (Z, 1), where s is an agent's state and Z the means."""

    def __init__(self, layout) -> None:
        self.layout, self.fields = layout, layout.fields
        self.Kx = self.Kz = None

    def states(self, rows, earlier):
        """Its own columns, or under noisy observation a window of readings and actions."""
        if "last_action" not in self.fields:
            return rows[..., self.fields["own"]].astype(float)
        new = rows[..., : self.fields["last_action"].stop].astype(float)
        if earlier is None:
            earlier = np.zeros((*new.shape[:-1], WINDOW * new.shape[-1]))
        return np.concatenate([new, earlier[..., : -new.shape[-1]]], axis=-1)

    def predict(self, rows, state=None, episode_start=None, deterministic=True):
        s, du = self.states(rows, state), self.layout.agent_action_space.shape[0]
        if self.Kx is None:
            return np.zeros((len(rows), du)), s
        t, kind, agents = self.layout.step_of(rows)[0], self.layout.type_of(rows), range(len(rows))
        Z = rows[:, self.fields.get("mean", slice(0))]
        own_mean = Z.reshape(len(rows), -1, s.shape[1])[agents, kind] if Z.size else 0
        V = np.c_[Z, np.ones(len(rows))] @ self.Kz[t].T
        u = V.reshape(len(rows), -1, du)[agents, kind]
        for k, Kx in enumerate(self.Kx):
            u[kind == k] += (s - own_mean)[kind == k] @ Kx[t].T
        return u.clip(-1, 1), s


def collect(env, controller: Controller, generator):
    """One episode in each env: states (T + 1, envs, n, ds), actions (T, envs, n, du) and costs."""
    rows, state = env.reset(seed=int(generator.integers(2**31)))[0], None
    states, actions, costs = [], [], []
    for _ in range(env.episode_steps):
        u, state = controller.predict(rows.reshape(-1, env.layout.row_size), state)
        u = u + EXPLORATION * generator.standard_normal(u.shape)
        rows, reward, *_ = env.step(u.reshape(env.num_envs, -1))
        states.append(state), actions.append(u), costs.append(-reward)
    rows = rows.reshape(-1, env.layout.row_size)
    states.append(controller.states(rows, state))

    def by_team(steps):
        return np.reshape(steps, (len(steps), env.num_envs, len(rows) // env.num_envs, -1))

    return by_team(states), by_team(actions), np.array(costs)


def systems(s, u, following, types, shared: bool):
    """Each type's deviations, and the means, as states, actions and next states by agent."""
    found, means = [], ([], [], [])
    for k in range(types.max() + 1):
        mine = [each[:, types == k] for each in (s, u, following)]
        if shared:
            for store, each in zip(means, mine, strict=True):
                store.append(each.mean(axis=1, keepdims=True))
            mine = [each - store[-1] for each, store in zip(mine, means, strict=True)]
        found.append(mine)
    one = np.ones((len(s), 1, 1))
    Z, V, next_Z = ([*means[0], one], means[1] or [0 * u[:, :1]], [*means[2], one])
    return [*found, [np.concatenate(each, axis=2) for each in (Z, V, next_Z)]]


def regress(inputs, targets, weights):
    """Weighted least squares, with no weight on directions that the data do not vary in."""
    inputs, targets = inputs * weights[:, None], targets * weights[:, None]
    return lstsq(inputs.T @ inputs, inputs.T @ targets, cond=1e-10, lapack_driver="gelsy")[0].T


def fit_dynamics(state, action, following):
    """F in next state = F (state, action). Runaway steps weigh less, as float32 blurs them."""
    w = np.concatenate([state, action], axis=2)
    w, following = w.reshape(-1, w.shape[2]), following.reshape(-1, following.shape[2])
    return regress(w, following, 1 / np.sqrt(1 + (w**2).mean(axis=1) / 100))


def fit_costs(parts, costs, generator):
    """For each system, (Q, R) in cost = the sum of their mean s'Qs + u'Ru."""
    blocks = [block for state, action, _ in parts for block in (state, action)]
    pairs = [np.triu_indices(block.shape[2]) for block in blocks]
    wanted = max(SAMPLES_A_WEIGHT * sum(len(i) for i, _ in pairs), 2000)
    chosen = generator.permutation(len(costs))[:wanted]
    features = [
        (block[chosen].transpose(0, 2, 1) @ block[chosen])[:, i, j] / block.shape[1]
        for block, (i, j) in zip(blocks, pairs, strict=True)
    ]
    costs = costs[chosen]
    weights = regress(np.hstack(features), costs[:, None], 1 / (costs + np.median(costs)))[0]
    matrices = []
    for block, (i, j) in zip(blocks, pairs, strict=True):
        upper = np.zeros((block.shape[2],) * 2)
        upper[i, j], weights = np.split(weights, [len(i)])
        values, vectors = np.linalg.eigh((upper + upper.T) / 2)
        matrices.append(vectors * values.clip(1e-9) @ vectors.T)
    return zip(matrices[::2], matrices[1::2], strict=True)


def riccati(F, Q, R, steps: int):
    """The gains (steps, du, ds) that are best for the estimate."""
    (A, B), M, gains = np.hsplit(F, [len(Q)]), np.zeros_like(Q), []
    for _ in range(steps):
        gains.append(K := -np.linalg.solve(R + B.T @ M @ B, B.T @ M @ A))
        M = Q + K.T @ R @ K + (A + B @ K).T @ M @ (A + B @ K)
    return np.array(gains[::-1])


def train(task: Task, seed: int) -> Controller:
    generator = np.random.default_rng(seed)
    env = task.vector_env(max(task.budget // (ROUNDS * task.n_agents * task.episode_steps), 1))
    controller, episodes = Controller(env.layout), []
    types = env.layout.type_of(env.reset(seed=seed)[0].reshape(env.num_envs, task.n_agents, -1)[0])
    for _ in range(ROUNDS):
        episodes.append(collect(env, controller, generator))
        s, u, costs = (np.concatenate(each, axis=1) for each in zip(*episodes, strict=True))
        steps = (each.reshape(-1, *each.shape[2:]) for each in (s[:-1], u, s[1:]))
        parts = systems(*steps, types, shared="mean" in env.layout.fields)
        *controller.Kx, controller.Kz = (
            riccati(fit_dynamics(*part), Q, R, task.episode_steps)
            for part, (Q, R) in zip(parts, fit_costs(parts, costs.ravel(), generator), strict=True)
        )
    return controller
