"""The reference learner: model-free Q-learning for a team, with one set of settings.

    python baselines/reference.py Swarm --seed 1
    mfgym suite --trainer baselines.reference:train --out card
    mfgym suite --trainer "baselines.reference:train(history=False)" --out card

It is value decomposition (VDN) with normalised advantage functions (NAF). A network maps an agent's
observation o_i to a value V and a greedy action mu. With e_i = u_i - mu(o_i), their mean e, and
learned curvatures a, b > 0, the team's action value

    Q(o, u) = mean_i [V(o_i) - a |e_i - e|^2 - b |e|^2]

is fitted to r + gamma mean_i V(o_i'). It is largest at u_i = mu(o_i), so each agent acts alone.
Only training is centralised: it pools the team's values and rewards, and correlates its noise.
Where a task allows messages, each agent is also told the mean of its team's observations.

It needs the `jax` extra. It sees only observations and rewards, and it assumes that:

- the advantage is about quadratic in the actions, and no reward is positive;
- observations are of order 1, good actions lie in the action box, and a good policy's reward is of
  order -0.1 a step, as with units="neutral" and reward_scale="auto";
- the state is hidden if observations have a `last_action` field, agents differ only by their `type`
  field, and the horizon is finite if there is a `time_left` field;
- what agents need to tell each other is the mean of their `own` fields.

Its linear and quadratic paths suit linear-quadratic problems, but it knows nothing of the dynamics.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.lax import stop_gradient
from numpy.typing import NDArray

import mfgym
from mfgym.integrations.jax.env import JaxEnv, State
from mfgym.suite import Task

# Collecting
BUDGET: int = 500_000  # agent steps, when run from the command line
ROUNDS: int = 25  # each plays whole episodes, and then learns from the replay buffer
HISTORY: int = 16  # earlier observations that an agent keeps, where the state is hidden
OWN_NOISE_COST: float = 0.25  # the reward that each agent's own noise is to cost in a step
SHARED_NOISE_COST: float = 0.08  # the same for the noise that a team shares
MAX_NOISE: float = 0.5  # the largest standard deviation of either, as a share of the action box
PARAMETER_NOISE: float = 0.25  # the share of the own noise's variance that is a change of policy

# The network
WIDTH: int = 32
DEPTH: int = 3  # hidden layers
FREQUENCY: float = 2.0  # of the first layer's periodic units, at the start
USUAL_SIZE: float = 4.0  # a mean square of the inputs; larger inputs are scaled down to it
MAX_SIZE: float = 100.0  # steps whose inputs have a larger mean square are not replayed
INITIAL_CURVATURE: float = 2.0
# Each matrix is multiplied by a gain, which sets how fast it learns. Gains fall with the number of
# inputs and actions, since more weights then share the same evidence.
HIDDEN_GAIN: float = 6.0
ACTION_GAIN: float = 0.6
LINEAR_GAIN: float = 1.0
VALUE_GAIN: float = 0.01  # for each step of an episode, as longer episodes have larger returns
QUADRATIC_GAIN: float = 24.0
CURVATURE_GAIN: float = 5.0

# Learning
FIRST_GAMMA: float = 0.7  # a short horizon keeps values small while the policy is still poor
GAMMA: float = 0.995
GAMMA_RISE: float = 0.8  # the share of the rounds that it takes from the one to the other
LOW_GAMMA: float = 0.9  # its limit with high_discount=False
BLOCKS: int = 5  # of updates in each round; each block renews the preconditioner
BLOCK_UPDATES: int = 40
BATCH_SIZE: int = 512  # agent steps, in whole teams
RECENCY: float = 1.0  # a step's chance of replay grows as this power of its place in the buffer
ERROR_SCALE: float = 0.1  # the size of a TD error where states and actions are small
LEARNING_RATE: float = 5e-3  # it falls linearly to 0
WARMUP_UPDATES: int = 50
MAX_GRADIENT_NORM: float = 1.0
MOMENTUM: float = 0.9
SECOND_MOMENT_DECAY: float = 0.99
LARGE_WEIGHT: float = 0.3  # a matrix with a larger root mean square takes steps in proportion
ACTION_DECAY: float = 5.0  # weight decay on the action head, which favours the linear path
TARGET_RATE: float = 0.03
AVERAGE_RATE: float = 0.003  # the policy that is returned has a moving average of the weights


class Switches(NamedTuple):
    """The ingredients, each with the ability that it serves and what takes its place."""

    decomposition: bool = True  # Credit: each agent fits a Q of its own to the team's reward
    mean_curvature: bool = True  # Coordination: a = b, and no shared noise
    history: bool = True  # Memory: the present observation alone
    high_discount: bool = True  # Foresight: LOW_GAMMA
    normalisation: bool = True  # Stability: raw inputs, and the plain squared error of every step
    type_heads: bool = True  # Roles: one head for all, with the type among the inputs
    linear_path: bool = True  # Dimension: no linear path to mu, and no quadratic path to V
    depth: bool = True  # Representation: one hidden layer
    periodic_units: bool = True  # Representation: tanh units
    reward_averaging: bool = True  # Altruism: an agent with a reward of its own fits its Q to that
    pooling: bool = True  # Communication: each agent has only its own observation
    parameter_noise: bool = True  # Credit: independent action noise
    preconditioning: bool = True  # correlated inputs: Adam's scaling, weight by weight


class Setup(NamedTuple):
    """The switches, and all that the learner takes from the env's spaces and fields."""

    switches: Switches
    episode_steps: int
    action_size: int
    input_size: int
    pooled_size: int  # how many of an observation's first columns are averaged over the team
    frame_size: int  # how many of an observation's first columns are remembered
    past_size: int  # of all the remembered frames
    heads: int
    type_columns: range  # empty with one type
    time_column: int | None  # None with an infinite horizon


class Network(NamedTuple):
    """A constant input stands in for biases. Matrices are (inputs, outputs)."""

    hidden: list[Array]  # each layer after the first reads the inputs too
    value_head: Array
    action_head: Array
    linear: Array  # from the inputs to the action
    quadratic: Array  # from the inputs to the value
    log_curvature: Array  # a row for the mean action, and then one for each head's deviations


class Prediction(NamedTuple):
    values: Array
    actions: Array  # as shares of the action box, like all actions here


class Curvature(NamedTuple):
    deviation: Array  # a
    mean: Array  # b


class Draws(NamedTuple):
    """Standard normal numbers for exploring, (steps, teams, ...)."""

    own: Array  # (agents, actions)
    shared: Array  # (1, actions)
    reading: Array  # (1, inputs); with `direction`, a random linear policy of rank one
    direction: Array  # (1, actions)


class StepChance(NamedTuple):
    env_keys: Array  # one for each team
    draws: Draws


class Exploration(NamedTuple):
    """The noise on a team's actions, and the variances of the two parts that it sums."""

    noise: Array
    own_variance: Array
    shared_variance: Array


class RolloutState(NamedTuple):
    inputs: Array
    past: Array
    env_state: State


class Transitions(NamedTuple):
    """Steps of whole teams, (..., agents, ...). What a team has in common has 1 for `agents`."""

    inputs: Array
    intended: Array  # the actions before their noise
    exploration: Exploration
    rewards: Array
    next_inputs: Array
    continues: Array  # 0 at the end of a finite horizon, and otherwise 1


class TrainState(NamedTuple):
    network: Network
    target: Network
    average: Network
    covariances: Network  # of each matrix's gradient, (inputs, inputs)
    scaler_state: optax.OptState
    optimiser_state: optax.OptState


# The network


def pays_each_agent(env: JaxEnv) -> bool:
    """Read from the shape of the reward, with no step taken."""
    key = jax.random.key(0)
    _, env_state = jax.eval_shape(env.reset, key)
    actions = np.zeros((env.n_agents, env.action_size))
    _, _, reward, _, _ = jax.eval_shape(env.step, key, env_state, actions)
    return bool(reward.shape)


def setup_for(env: JaxEnv, switches: Switches) -> Setup:
    if not switches.reward_averaging and pays_each_agent(env):
        switches = switches._replace(decomposition=False)  # there is no team reward to decompose
    if not switches.decomposition:
        switches = switches._replace(mean_curvature=False)  # an agent's own Q has no mean action
    fields = env.layout.fields
    remembers = switches.history and "last_action" in fields
    frame_size = fields["last_action"].stop if remembers else 0
    pooled_size = fields["own"].stop if switches.pooling and "mean" not in fields else 0
    type_columns = range(env.row_size)[fields.get("type", slice(0))]
    is_finite = "time_left" in fields
    return Setup(
        switches=switches,
        episode_steps=env.episode_steps,
        action_size=env.action_size,
        input_size=env.row_size + pooled_size + HISTORY * frame_size + (2 if is_finite else 1),
        pooled_size=pooled_size,
        frame_size=frame_size,
        past_size=HISTORY * frame_size,
        heads=len(type_columns) if type_columns and switches.type_heads else 1,
        type_columns=type_columns,
        time_column=fields["time_left"].start if is_finite else None,
    )


def team_mean(by_agent: Array) -> Array:
    """From (..., agents, columns) to (..., 1, columns)."""
    return by_agent.mean(axis=-2, keepdims=True)


def observe(setup: Setup, observations: Array, past: Array) -> tuple[Array, Array]:
    """The network's inputs, and the frames to remember.

    `past` is zero when an episode begins. The env's own `history` would repeat the first frame,
    which a linear policy cannot tell from frames that were really seen.
    """
    constant = jnp.ones_like(observations[..., :1])
    columns = [observations, past, constant]
    if setup.pooled_size:
        messages = observations[..., : setup.pooled_size]
        columns.append(jnp.broadcast_to(team_mean(messages), messages.shape))
    if setup.time_column is not None:
        # The best action changes most in the last few steps, which `time_left` hardly tells apart.
        steps_left = setup.episode_steps * observations[..., setup.time_column, None]
        columns.append(jnp.exp(1 - jnp.maximum(steps_left, 1)))
    frames = jnp.concatenate([observations[..., : setup.frame_size], past], axis=-1)
    return jnp.concatenate(columns, axis=-1), frames[..., : setup.past_size]


def new_network(setup: Setup, rng: np.random.Generator) -> Network:
    """Only the hidden layers are random, so all values and actions begin at 0."""

    def matrix(inputs: int, outputs: int, spread: float = 0.0) -> Array:
        return jax.device_put(rng.normal(0, spread, (inputs, outputs)).astype(np.float32))

    frequency = FREQUENCY if setup.switches.periodic_units else 1.0
    hidden = [matrix(setup.input_size, WIDTH, frequency / HIDDEN_GAIN)]
    if setup.switches.depth:
        for _ in range(DEPTH - 1):
            hidden.append(matrix(WIDTH + setup.input_size, WIDTH, 1 / HIDDEN_GAIN))
    return Network(
        hidden=hidden,
        value_head=matrix(WIDTH + setup.input_size, setup.heads),
        action_head=matrix(WIDTH, setup.heads * setup.action_size),
        linear=matrix(setup.input_size, setup.heads * setup.action_size),
        quadratic=matrix(setup.input_size, setup.input_size),
        log_curvature=matrix(1 + setup.heads, setup.action_size),
    )


def wave(phase: Array) -> Array:
    """A sine made of parabolas, which is several times as fast on a CPU."""
    turns = phase / (2 * np.pi)
    turns = turns - jnp.round(turns)
    return 8 * turns * (1 - 2 * jnp.abs(turns))


def size_of(inputs: Array) -> Array:
    """Their mean square, as a multiple of the usual one, (..., 1)."""
    return (inputs**2).mean(axis=-1, keepdims=True) / USUAL_SIZE


def own_head(setup: Setup, inputs: Array, outputs: Array) -> Array:
    """Of the outputs of all types' heads, those of each agent's own type."""
    if setup.heads == 1:
        return outputs
    one_hot = inputs[..., setup.type_columns.start : setup.type_columns.stop, None]
    return (one_hot * outputs.reshape(*outputs.shape[:-1], setup.heads, -1)).sum(axis=-2)


def forward(setup: Setup, network: Network, inputs: Array) -> Prediction:
    batch_shape = inputs.shape[:-1]
    inputs = inputs.reshape(-1, setup.input_size)  # XLA multiplies plain matrices fastest
    bounded = inputs
    if setup.switches.normalisation:
        bounded = inputs / jnp.sqrt(jnp.maximum(size_of(inputs), 1))

    activation = wave if setup.switches.periodic_units else jnp.tanh
    features = bounded
    for matrix in network.hidden:
        units = activation(features @ (HIDDEN_GAIN / len(matrix) ** 0.5 * matrix))
        features = jnp.hstack([units, bounded])
    values = own_head(setup, inputs, features @ network.value_head)[:, 0]
    actions = ACTION_GAIN / setup.action_size**0.5 * (units @ network.action_head)

    if setup.switches.linear_path:
        quadratic_gain = QUADRATIC_GAIN / setup.input_size / setup.action_size
        linear_gain = LINEAR_GAIN / setup.input_size**0.5 / setup.action_size**0.25
        values += quadratic_gain * ((inputs @ network.quadratic) * inputs).sum(axis=-1)
        actions += linear_gain * (inputs @ network.linear)
    return Prediction(
        values=VALUE_GAIN * setup.episode_steps * values.reshape(batch_shape),
        actions=own_head(setup, inputs, actions).reshape(*batch_shape, setup.action_size),
    )


def curvature_of(setup: Setup, network: Network, inputs: Array) -> Curvature:
    gain = CURVATURE_GAIN / setup.action_size**0.5
    rows = INITIAL_CURVATURE / setup.action_size * jnp.exp(gain * network.log_curvature)
    return Curvature(deviation=own_head(setup, inputs, rows[1:].ravel()), mean=rows[0])


class GreedyPolicy(mfgym.Policy):
    """The network's greedy action. Its state is the frames that each agent remembers."""

    def __init__(self, setup: Setup, network: Network, env: JaxEnv) -> None:
        self.env_options = env.policy_options
        self.acts_for = "team" if setup.pooled_size else "agent"
        self.agents = env.n_agents if setup.pooled_size else 1  # in an entry of a batch
        self.setup = setup
        self.network = network
        self.action_bound = env.action_bound

    def predict(
        self,
        observation: NDArray[np.floating],
        state: NDArray[np.floating] | None = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
        batch = len(observation)
        if state is None:
            state = np.zeros((batch, self.agents, self.setup.past_size), np.float32)
        elif episode_start is not None:
            state = np.where(episode_start[:, None, None], 0, state)
        by_agent = observation.reshape(batch, self.agents, -1)
        actions, past = act(self.setup, self.network, by_agent, state)
        return (np.asarray(actions) * self.action_bound).reshape(batch, -1), np.asarray(past)


@jax.jit(static_argnames="setup")
def act(setup: Setup, network: Network, observations: Array, past: Array) -> tuple[Array, Array]:
    inputs, past = observe(setup, observations, past)
    return forward(setup, network, inputs).actions, past


# Collecting


def explore(setup: Setup, network: Network, inputs: Array, draws: Draws) -> Exploration:
    """Boltzmann exploration: the more an error in some direction costs, the less noise it gets."""
    n_agents = inputs.shape[-2]
    curvature = curvature_of(setup, network, inputs)

    def variance_for(cost: float, curvature: Array) -> Array:
        return jnp.minimum(cost / setup.action_size / curvature, MAX_NOISE**2)

    # First, noise with a variance of about 1. Taking out its mean below leaves a little less.
    noise = draws.own
    variance = jnp.full_like(noise, 1 - 1 / n_agents if setup.switches.mean_curvature else 1)
    if setup.switches.parameter_noise:
        # Independent noise averages out of a large team's reward. A change of policy does not.
        contrasts = inputs - team_mean(inputs)
        squares = (contrasts**2).sum(axis=-1, keepdims=True)
        weight = PARAMETER_NOISE / (team_mean(squares) + 1e-8)
        readings = (contrasts * draws.reading).sum(axis=-1, keepdims=True)
        noise = (1 - PARAMETER_NOISE) ** 0.5 * noise + jnp.sqrt(weight) * readings * draws.direction
        variance = (1 - PARAMETER_NOISE) * variance + weight * squares

    level = variance_for(OWN_NOISE_COST, curvature.deviation)
    noise *= jnp.sqrt(level)
    shared_variance = jnp.zeros_like(draws.shared)
    if setup.switches.mean_curvature:
        shared_variance += variance_for(SHARED_NOISE_COST, curvature.mean)
        noise += jnp.sqrt(shared_variance) * draws.shared - team_mean(noise)
    return Exploration(noise, level * variance, shared_variance)


@jax.jit(static_argnames="setup")  # with the env as an argument, all seeds share its compilation
def collect(env: JaxEnv, setup: Setup, network: Network, key: Array, draws: Draws) -> Transitions:
    """Play one whole episode in each team. Returns (steps, teams, ...)."""
    teams = draws.own.shape[1]
    keys = jax.random.split(key, (1 + env.episode_steps, teams))
    step_teams = jax.vmap(partial(env.step, autoreset=False))

    def step(current: RolloutState, chance: StepChance) -> tuple[RolloutState, Transitions]:
        # The clip keeps a poor policy from driving a stable system far away.
        intended = forward(setup, network, current.inputs).actions.clip(-1, 1)
        exploration = explore(setup, network, current.inputs, chance.draws)
        observations, env_state, reward, done, info = step_teams(
            chance.env_keys, current.env_state, (intended + exploration.noise) * env.action_bound
        )
        inputs, past = observe(setup, observations, current.past)
        transitions = Transitions(
            inputs=current.inputs,
            intended=intended,
            exploration=exploration,
            rewards=reward.reshape(teams, -1),
            next_inputs=inputs,
            continues=jnp.where(done & ~info["truncated"], 0.0, 1.0)[:, None],
        )
        return RolloutState(inputs, past, env_state), transitions

    observations, env_state = jax.vmap(env.reset)(keys[0])
    no_past = jnp.zeros((teams, env.n_agents, setup.past_size))
    inputs, past = observe(setup, observations, no_past)
    _, rollout = jax.lax.scan(
        step, RolloutState(inputs, past, env_state), StepChance(keys[1:], draws)
    )
    return rollout


class ReplayBuffer:
    """Every usable step of every team, in the order of their rounds."""

    def __init__(self, setup: Setup, capacity: int) -> None:
        self.max_size = MAX_SIZE if setup.switches.normalisation else np.inf
        self.capacity = capacity
        self.count = 0
        self.stored: Transitions | None = None

    def add(self, rollout: Transitions) -> None:
        def room_for(array: Array) -> NDArray[np.float32]:
            return np.zeros((self.capacity, *array.shape[2:]), np.float32)

        if self.stored is None:
            self.stored = jax.tree.map(room_for, rollout)
        # A diverging team soon leaves the states that a good policy meets.
        sizes = np.square(rollout.inputs).mean(axis=(-2, -1))
        usable = (sizes < self.max_size) & np.isfinite(rollout.rewards).all(axis=-1)
        start = self.count
        self.count += int(usable.sum())
        for stored, new in zip(jax.tree.leaves(self.stored), jax.tree.leaves(rollout), strict=True):
            stored[start : self.count] = np.asarray(new)[usable]

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Transitions:
        """Later steps are likelier: they are closer to the present policy, and less used."""
        indices = (self.count * rng.power(1 + RECENCY, shape)).astype(int)
        return jax.tree.map(lambda stored: stored.take(indices, axis=0), self.stored)


# Learning


def td_loss(
    network: Network, target: Network, setup: Setup, gamma: float, batch: Transitions
) -> Array:
    """A surrogate loss. Its gradient is Q-learning's, with the exploration as an instrument."""
    greedy = forward(setup, network, batch.inputs)
    curvature = curvature_of(setup, network, batch.inputs)
    noise = batch.exploration.noise

    def pooled(by_agent: Array) -> Array:
        """The decomposition: a team's quantity is the mean of its agents'."""
        return by_agent.mean(axis=-1, keepdims=True) if setup.switches.decomposition else by_agent

    def price(own_squares: Array, mean_squares: Array) -> Array:
        costs = curvature.deviation * own_squares + curvature.mean * mean_squares
        return pooled(costs.sum(axis=-1))

    def cost_of(offsets: Array) -> Array:
        """Minus the advantage of actions that are this far from the greedy ones."""
        mean = team_mean(offsets) if setup.switches.mean_curvature else jnp.zeros(())
        return price((offsets - mean) ** 2, mean**2)

    rewards = batch.rewards
    if setup.switches.reward_averaging:
        rewards = rewards.mean(axis=-1, keepdims=True)
    # No return is positive. Without this bound, overestimates can feed on each other.
    next_values = jnp.minimum(pooled(forward(setup, target, batch.next_inputs).values), 0)
    values = pooled(greedy.values)
    lag = batch.intended - greedy.actions  # how the policy that played differs from this one
    td_errors = values - cost_of(lag + noise) - (rewards + gamma * batch.continues * next_values)

    # Large states and costly actions have large errors, which would drown the others.
    noise_cost = price(batch.exploration.own_variance, batch.exploration.shared_variance)
    error_scales = jnp.asarray(ERROR_SCALE)
    if setup.switches.normalisation:
        sizes = pooled(size_of(batch.inputs)[..., 0])
        error_scales += ERROR_SCALE * sizes + cost_of(lag) + noise_cost
    weighted_errors = stop_gradient(td_errors / error_scales**2)

    # The advantage learns only from what the noise did beyond its expected cost. That has a mean of
    # 0 in every state, so mu, a and b cannot drift away to make up for an error in V.
    surprises = cost_of(noise + stop_gradient(greedy.actions) - greedy.actions) - noise_cost
    return 2 * (weighted_errors * (values - surprises)).mean()


def new_scaler() -> optax.GradientTransformation:
    return optax.scale_by_rms(SECOND_MOMENT_DECAY, eps_in_sqrt=False, bias_correction=True)


def new_optimiser(setup: Setup, updates: int) -> optax.GradientTransformation:
    """From gradients that are already scaled to changes of the weights."""

    def learning_rate(update: Array) -> Array:
        return LEARNING_RATE * jnp.minimum((update + 1) / WARMUP_UPDATES, 1 - update / updates)

    def is_decayed(network: Network) -> Network:
        nothing = jax.tree.map(lambda _: False, network)
        return nothing._replace(action_head=setup.switches.linear_path)

    return optax.chain(
        optax.ema(MOMENTUM, debias=False),
        # Values can be far larger than the gains expect, and must then grow geometrically.
        optax.scale_by_param_block_rms(LARGE_WEIGHT),
        optax.scale(1 / LARGE_WEIGHT),
        optax.add_decayed_weights(ACTION_DECAY, is_decayed),
        optax.scale_by_learning_rate(learning_rate),
    )


@jax.jit(static_argnames=("setup", "updates"))
def learn(
    setup: Setup, updates: int, state: TrainState, gamma: float, batches: Transitions
) -> TrainState:
    """One block of updates, out of `updates` in all.

    Gradients are scaled as by Adam, but along the eigenvectors of their covariance (one-sided
    SOAP). That helps where inputs are strongly correlated, as a history of noisy readings is.
    """
    scaler = new_scaler()
    optimiser = new_optimiser(setup, updates)
    clip = optax.clip_by_global_norm(MAX_GRADIENT_NORM)

    def basis_for(covariance: Array) -> Array:
        if setup.switches.preconditioning:
            return jnp.linalg.eigh(covariance).eigenvectors
        return jnp.eye(len(covariance), dtype=covariance.dtype)

    def with_gradient(covariance: Array, gradient: Array) -> Array:
        return SECOND_MOMENT_DECAY * covariance + gradient @ gradient.T

    bases = jax.tree.map(basis_for, state.covariances)

    def update(state: TrainState, batch: Transitions) -> tuple[TrainState, None]:
        gradients = jax.grad(td_loss)(state.network, state.target, setup, gamma, batch)
        gradients, _ = clip.update(gradients, optax.EmptyState())
        rotated = jax.tree.map(lambda basis, gradient: basis.T @ gradient, bases, gradients)
        scaled, scaler_state = scaler.update(rotated, state.scaler_state)
        directions = jax.tree.map(jnp.matmul, bases, scaled)
        changes, optimiser_state = optimiser.update(
            directions, state.optimiser_state, state.network
        )
        network = optax.apply_updates(state.network, changes)
        new_state = TrainState(
            network=network,
            target=optax.incremental_update(network, state.target, TARGET_RATE),
            average=optax.incremental_update(network, state.average, AVERAGE_RATE),
            covariances=jax.tree.map(with_gradient, state.covariances, gradients),
            scaler_state=scaler_state,
            optimiser_state=optimiser_state,
        )
        return new_state, None

    state, _ = jax.lax.scan(update, state, batches)
    return state


@jax.jit(static_argnames=("setup", "updates"))  # one compilation, not one for each array of zeros
def new_train_state(setup: Setup, updates: int, network: Network) -> TrainState:
    return TrainState(
        network=network,
        target=network,
        average=network,
        covariances=jax.tree.map(lambda matrix: jnp.zeros_like(matrix @ matrix.T), network),
        scaler_state=new_scaler().init(network),
        optimiser_state=new_optimiser(setup, updates).init(network),
    )


# Training


class Schedule(NamedTuple):
    rounds: int
    teams: int  # each plays one episode in each round


def schedule_for(budget: int, agent_steps_per_episode: int) -> Schedule:
    """At most ROUNDS equal rounds of whole episodes, with less than a round left unspent."""
    episodes = budget // agent_steps_per_episode
    teams = max(math.ceil(episodes / ROUNDS), 1)
    return Schedule(rounds=episodes // teams, teams=teams)


def gamma_at(progress: float, switches: Switches) -> float:
    """The horizon 1 / (1 - gamma) grows by the same factor in each round, up to its limit."""
    rise = min(progress / GAMMA_RISE, 1.0)
    gamma = 1 - (1 - FIRST_GAMMA) ** (1 - rise) * (1 - GAMMA) ** rise
    return gamma if switches.high_discount else min(gamma, LOW_GAMMA)


def train_on(
    env: JaxEnv,
    seed: int,
    schedule: Schedule,
    switches: Switches,
    checkpoint: Callable[[GreedyPolicy, int], None] | None = None,
) -> GreedyPolicy:
    """Before each round, `checkpoint` gets the policy and the agent steps so far."""
    rng = np.random.default_rng(seed)
    setup = setup_for(env, switches)
    updates = schedule.rounds * BLOCKS * BLOCK_UPDATES
    batch_teams = max(BATCH_SIZE // env.n_agents, 1)
    state = new_train_state(setup, updates, new_network(setup, rng))
    buffer = ReplayBuffer(setup, schedule.rounds * schedule.teams * env.episode_steps)

    def normal(*shape: int) -> Array:
        """NumPy draws these, as JAX's generator takes long to compile."""
        shape = (env.episode_steps, schedule.teams, *shape)
        return jax.device_put(rng.standard_normal(shape, dtype=np.float32))

    for round_index in range(schedule.rounds):
        if checkpoint is not None:
            episodes = round_index * schedule.teams
            policy = GreedyPolicy(setup, state.average, env)
            checkpoint(policy, episodes * env.n_agents * env.episode_steps)
        draws = Draws(
            own=normal(env.n_agents, env.action_size),
            shared=normal(1, env.action_size),
            reading=normal(1, setup.input_size),
            direction=normal(1, env.action_size),
        )
        key = jax.random.key(rng.integers(2**31))
        buffer.add(collect(env, setup, state.target, key, draws))
        gamma = gamma_at(round_index / schedule.rounds, switches)
        for _ in range(BLOCKS):
            batches = buffer.sample(rng, (BLOCK_UPDATES, batch_teams))
            state = learn(setup, updates, state, gamma, batches)
    return GreedyPolicy(setup, state.average, env)


def train(task: Task, seed: int, **switches: bool) -> mfgym.Policy:
    """The suite's trainer. `switches` are the fields of `Switches`, and all are on by default."""
    chosen = Switches(**switches)
    if not task.allows_messages:
        chosen = chosen._replace(pooling=False)
    if chosen.reward_averaging:
        task.declare_averaging()
    agent_steps_per_episode = task.n_agents * task.episode_steps
    schedule = schedule_for(task.budget, agent_steps_per_episode)
    # A budget below one episode leaves the policy untrained, but an env must be given some steps.
    steps = max(schedule.rounds * schedule.teams * agent_steps_per_episode, 1)
    return train_on(task.jax_env(steps=steps), seed, schedule, chosen, task.checkpoint)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the reference learner, and score it.")
    parser.add_argument("problem", help="a task, a level or a problem file")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    try:
        task = Task(arguments.problem, arguments.seed, BUDGET)
    except mfgym.MfgymError as error:
        parser.error(str(error))
    print(task.score(train(task, arguments.seed)))


if __name__ == "__main__":
    main()
