"""`score` gives what a plain env loop gives, whatever form the policy has."""

import itertools
import random
import tempfile
import threading
import traceback
from functools import partial

import numpy as np
import pytest
import torch
from places import CASES

import mfgym
from mfgym import MfgymError, load, score
from mfgym.envs import MeanFieldEnv
from mfgym.policies import trial
from mfgym.scoring.episodes import episode_seed

PROBLEMS = {
    name: load(CASES / f"{name}.toml")
    for name in ("full_every_term", "noisy_every_term", "types_full")
}
SMALL = load("Coupled", n_agents=4, horizon=12)
EPISODES = 3


def plain_loop(new_team, problem, episodes=EPISODES):
    """The regrets of `new_team()`, which maps rows (n, size) to actions for one episode."""
    env = MeanFieldEnv(problem, track_regret=True)
    for episode in range(episodes):
        env.np_random = np.random.default_rng(episode_seed(0, episode))
        (observation, _), act = env.reset(), new_team()
        for _ in range(problem.stages):
            observation = env.step(act(observation.reshape(problem.n_agents, -1)))[0]
    return mfgym.tracked_score(env).episode_regrets


class Law:
    """A random PI law of one row or many: action = tanh(row P + total I), total += row."""

    def __init__(self, problem, seed, memory):
        size, rng = mfgym.Layout(problem).row_size, np.random.default_rng(seed)
        self.P, self.I = 0.1 * rng.normal(size=(2, size, problem.du))
        self.I *= memory
        self.problem, self.memory = problem, memory

    def __call__(self, rows, total):
        total = rows + (0 if total is None else total)
        return np.tanh(rows @ self.P + total @ self.I), total


class Controller:
    """Keeps its integral on itself, in the shape of what it is given."""

    def __init__(self, law, shape=lambda observation: observation):
        self.law, self.shape, self.total = law, shape, None

    def reset(self):
        self.total = None

    def predict(self, observation):
        action, self.total = self.law(self.shape(observation), self.total)
        return action


class OneRowOnly(Controller):
    def predict(self, observation):
        assert observation.ndim == 1
        return super().predict(observation).tolist()


class Network(torch.nn.Module):
    def __init__(self, law):
        super().__init__()
        self.P, self.I = (torch.nn.Parameter(torch.tensor(m)) for m in (law.P, law.I))
        self.dropout = torch.nn.Dropout()

    def forward(self, rows, state=None):
        total = rows + (0 if state is None else state)
        return self.dropout(torch.tanh(rows @ self.P + total @ self.I)), total


class ParameterMemory(Network):
    """Its integral is a parameter, and is not zero when it is handed over."""

    def __init__(self, law):
        super().__init__(law)
        self.total = torch.nn.Parameter(torch.ones(len(law.P), dtype=torch.float64))

    def reset(self):
        self.total.data.zero_()

    def forward(self, row):
        self.total += row
        return torch.tanh(row @ self.P + self.total @ self.I)


class Unpicklable(OneRowOnly):
    def __init__(self, law):
        super().__init__(law)
        self.lock, self.log = threading.Lock(), tempfile.TemporaryFile("w")
        self.local, self.ticks = threading.local(), (tick for tick in itertools.count())

    def predict(self, observation):
        with self.lock:
            print(next(self.ticks), file=self.log)
            return super().predict(observation)


class ForgetfulPickle(OneRowOnly):
    def __reduce__(self):
        return ForgetfulPickle, (Law(self.law.problem, 12345, False),)


class Batched(mfgym.Policy):
    def __init__(self, law):
        self.law = law

    def predict(self, rows, state=None):
        return self.law(rows, state)


def team_rows(law):
    return lambda observation: observation.reshape(law.problem.n_agents, -1)


def closure_for_the_team(law):
    total = None

    def act(observation):
        nonlocal total
        rows = team_rows(law)(observation)
        action, total = law(rows, None if rows[0, -1] == 1 else total)  # by the time left
        return action

    return act


def by_dict(law):
    def act(observations, state=None):
        results = {a: law(row, (state or {}).get(a)) for a, row in observations.items()}
        return tuple({agent: result[i] for agent, result in results.items()} for i in (0, 1))

    return act


def vector_memory(law):
    controller = Controller(law)
    controller.reset = lambda: setattr(controller, "total", np.zeros((law.problem.n_agents, 1)))
    controller.reset()
    controller.shape = lambda rows: rows[:, :]
    return controller


FORMS = {
    "agent function": lambda law: lambda row, state=None: law(row, state),
    "rows function": lambda law: lambda rows, state=None: law(rows[:, :], state),
    "team function": lambda law: lambda team, state=None: law(team_rows(law)(team), state),
    "team closure": closure_for_the_team,
    "agent object": Controller,
    "object of one row": OneRowOnly,
    "object of all rows": vector_memory,
    "bound method": lambda law: OneRowOnly(law).predict,
    "team object": lambda law: Controller(law, team_rows(law)),
    "declared batched": Batched,
    "dict function": by_dict,
    "torch module": Network,
    "function of tensors": lambda law: (
        lambda row, state=None, net=Network(law).eval(): net(row.double(), state)  # noqa: B008
    ),
    "memory in a torch parameter": ParameterMemory,
    "parts that cannot be pickled": Unpicklable,
    "a pickle that loses the policy": ForgetfulPickle,
    "by agent": lambda law: {name: OneRowOnly(law) for name in law.problem.agent_names},
    "one for all names": lambda law: dict.fromkeys(law.problem.agent_names, Controller(law)),
    "by type": lambda law: {kind.name: Controller(law) for kind in law.problem.types},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "memory"), [("full_every_term", False), *((case, True) for case in PROBLEMS)]
)
@pytest.mark.parametrize("form", FORMS)
def test_score_is_the_plain_loops(form, case, memory):
    problem = PROBLEMS[case]
    law = Law(problem, list(FORMS).index(form), memory)
    policy = FORMS[form](law)
    result = score(policy, problem, EPISODES)
    expected = plain_loop(lambda: Controller(law).predict, problem)
    np.testing.assert_allclose(result.episode_regrets, expected, rtol=1e-5)
    assert not result.centralised
    if case == "full_every_term":
        assert score(policy, problem, EPISODES).regret == result.regret


@pytest.mark.parametrize("case", PROBLEMS)
def test_each_agent_gets_the_policy_of_its_name_or_else_of_its_type(case):
    problem = PROBLEMS[case]
    laws = {kind.name: Law(problem, k, True) for k, kind in enumerate(problem.types)}
    laws[problem.agent_names[1]] = Law(problem, 99, True)

    def new_team():
        mine = [laws.get(name) or laws[name.rpartition("_")[0]] for name in problem.agent_names]
        agents = [Controller(law) for law in mine]
        return lambda rows: np.array([a.predict(row) for a, row in zip(agents, rows, strict=True)])

    result = score({name: Controller(law) for name, law in laws.items()}, problem, EPISODES)
    np.testing.assert_allclose(result.episode_regrets, plain_loop(new_team, problem), rtol=1e-5)
    by_name = score(dict.fromkeys(laws, "riccati"), problem, 4)
    assert by_name.regret == pytest.approx(score("riccati", problem, 4).regret, abs=1e-9)


TOTAL = {"value": 0.0}
CALLS = 0


def global_memory(observation):
    global CALLS
    CALLS += 1
    TOTAL["value"] += 0.01 * observation[::3]
    return -0.2 * observation[::3] - TOTAL["value"]


def test_memory_carries_over_as_in_a_loop_and_the_original_stays_as_it_was():
    global CALLS
    TOTAL["value"] = 0.0
    expected = plain_loop(lambda: lambda rows: global_memory(rows.ravel()), SMALL)
    TOTAL["value"], CALLS = 0.0, 0
    result = score(global_memory, SMALL, EPISODES)
    np.testing.assert_allclose(result.episode_regrets, expected)
    assert (CALLS, TOTAL["value"]) == (0, 0.0)
    assert "has no reset()" in str(result) and "a copy of it was played" in str(result)


def test_reset_comes_before_each_episode_and_each_step_is_one_call():
    class Logger:
        def __init__(self):
            self.log = []

        def reset(self):
            self.log.append("reset")

        def __call__(self, observation):
            self.log.append(observation.shape)
            return np.zeros(4)

    policy = Logger()
    assert not score(policy, SMALL, 2).caveats
    assert policy.log == ["reset", *[(12,)] * 12] * 2


def test_what_another_thread_writes_meanwhile_stays():
    settings, written, done = {"gain": 0.3, "log": []}, [], threading.Event()

    def write():
        while not done.wait(0.0005):
            settings["log"].append(None)
            written.append(None)

    thread = threading.Thread(target=write)
    thread.start()
    try:
        result = score(lambda row: -settings["gain"] * row[:1], SMALL, 5)
    finally:
        done.set()
        thread.join()
    assert len(settings["log"]) == len(written) and not result.caveats
    assert result.regret == score(lambda row: -0.3 * row[:1], SMALL, 5).regret


@pytest.mark.parametrize("n", [3, 30])
@pytest.mark.parametrize("band", [0.0, 0.5, 1e9])
def test_a_dead_band_and_a_gain_of_zero_are_played_like_any_other(band, n):
    def act(row):
        return -0.3 * row[:1] * (abs(row[0]) > band)

    problem = SMALL.with_agents(n)
    expected = plain_loop(lambda: lambda rows: np.array([act(row) for row in rows]), problem)
    result = score(act, problem, EPISODES)
    np.testing.assert_allclose(result.episode_regrets, expected, rtol=1e-6)
    assert not result.caveats


class LateIntegral:
    """It integrates only in the last steps, which a trial does not reach."""

    total = 0.0

    def predict(self, row):
        if row[2] < 0.2:
            self.total += float(row[0])
        return -0.2 * row[0] - 0.01 * self.total


def each_with_its_own(make, problem=SMALL):
    agents = [make() for _ in range(problem.n_agents)]
    agents = [getattr(agent, "predict", agent) for agent in agents]

    def team(rows):
        return np.ravel([act(row) for act, row in zip(agents, rows, strict=True)])

    return plain_loop(lambda: team, problem)


def test_memory_that_a_trial_misses_is_still_each_agents_own():
    problem, policy = SMALL.replace(horizon=60), LateIntegral()
    result = score(policy, problem, EPISODES)
    np.testing.assert_allclose(result.episode_regrets, each_with_its_own(LateIntegral, problem))
    assert trial.COPIED in result.assumed and vars(policy) == {}
    assert mfgym.rollout(policy, problem).actions.shape == (60, 4, 1)


def test_policies_in_a_dict_keep_what_they_have_in_common():
    board = {"signal": 0.0}

    def leader(row):
        board["signal"] = float(row[0])
        return -0.2 * row[:1]

    def follower(row):
        return -0.2 * row[:1] + 0.1 * board["signal"]

    result = score({"agent_0": leader, "agent": follower}, SMALL, EPISODES)
    expected = plain_loop(lambda: lambda rows: [leader(rows[0]), *map(follower, rows[1:])], SMALL)
    np.testing.assert_allclose(result.episode_regrets, expected, rtol=1e-6)


def test_all_policies_in_a_dict_are_reset_before_any_of_them_acts():
    board = []

    class Talker:
        def reset(self):
            board.clear()

        def predict(self, obs):
            board.append(float(obs[0]))
            return -0.1 * sum(board[-4:])

    def new_team():
        board.clear()
        return lambda team: [Talker().predict(obs) for obs in team]

    result = score({name: Talker() for name in SMALL.agent_names}, SMALL, EPISODES)
    np.testing.assert_allclose(result.episode_regrets, plain_loop(new_team, SMALL), rtol=1e-6)


def shared_closure():
    total = 0.0

    def act(row):
        nonlocal total
        total += float(row[0])
        return -0.1 * total

    return act


class SharedByTheClass:
    past = []

    def predict(self, row):
        self.past.append(float(row[0]))
        return -0.1 * sum(self.past[-3:])


def class_memory():
    return type("Own", (SharedByTheClass,), {"past": []})()


@pytest.mark.parametrize(
    ("make", "own"), [(shared_closure, shared_closure), (SharedByTheClass, class_memory)]
)
def test_memory_in_a_closure_or_a_class_is_copied_for_each_agent(make, own):
    members = dict(vars(SharedByTheClass))
    result = score(make(), SMALL, EPISODES)
    np.testing.assert_allclose(result.episode_regrets, each_with_its_own(own), rtol=1e-6)
    assert all(vars(SharedByTheClass)[name] is member for name, member in members.items())
    assert SharedByTheClass.past == []


def iterator_memory():
    steps = (step for step in itertools.count())
    return lambda observation: np.full(4, 0.01 * next(steps))


class HiddenMemory:
    def __init__(self):
        self.hidden = threading.local()

    def reset(self):
        self.hidden.total = 0.0

    def predict(self, row):
        self.hidden.total += float(row[0])
        return -0.1 * self.hidden.total


def residual_of_the_first_agent():
    riccati = mfgym.RiccatiPolicy(SMALL)
    return lambda row: riccati.predict(row)[0] - 0.05 * row[0]


def noise_for_one_agent():
    riccati = mfgym.RiccatiPolicy(SMALL)
    return lambda row: riccati.predict(row)[0] + np.random.normal(0, 0.05)


def fits_by_broadcasting():
    return lambda rows: -np.ones((4, 1)) * rows[..., :1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lambda row, carry=np.zeros(1): (row[:1], row[:1]), "named 'state'"),  # noqa: B008
        (lambda: lambda row, carry=(0, 1): (row[:1], (row, row)), "named 'state'"),
        (lambda: lambda row, deterministic=True, h=0.0: (row[:1], row), "named 'state'"),
        (lambda: lambda row, hidden=None: (row[:1], row), "named 'state'"),
        (HiddenMemory, "(?s)cannot be copied.*_local.*mfgym.Policy"),
        (iterator_memory, "(?s)cannot be copied.*generator.*mfgym.Policy"),
        (lambda: torch.nn.Linear(5, 1), r"one agent's observation \(3,\)"),
        (lambda: {"agent_0": "zero"}, r"Missing: \['agent_1'"),
        (lambda: {"agent": "zero", "mine": "zero"}, "mfgym.compare"),
        (lambda: {"agent": lambda row: np.zeros(7)}, "shape"),
    ],
)
def test_what_cannot_be_played_as_meant_is_refused(make, message):
    with pytest.raises(MfgymError, match=message):
        score(make(), SMALL, 2)


class ReseedsItself:
    def reset(self):
        self.rng = np.random.default_rng(0)

    def predict(self, row):
        return self.rng.normal()


def noisy_pooling():
    return lambda rows: np.random.normal(-0.1 * rows[..., :1].mean(), 0.01, rows[..., :1].shape)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (fits_by_broadcasting, 'acts_for="agent"'),
        (residual_of_the_first_agent, 'acts_for="agent"'),
        (noise_for_one_agent, 'acts_for="agent"'),
        (noisy_pooling, 'acts_for="team"'),
        (lambda: lambda row, gain=0.2: (-gain * row[:1], 1.0), "state=None"),
        (lambda: lambda row: np.random.default_rng().normal(), "unseeded noise"),
        (ReseedsItself, "common to all"),
    ],
)
def test_a_doubt_is_a_caveat_that_shows_the_way_out(make, words):
    assert words in score(make(), SMALL, 2).notes[0]


def test_what_was_not_declared_is_stated():
    said = str(score(lambda row: -0.1 * row[:1], SMALL, 2))
    assert all(words in said for words in ("one agent's", "shared it", 'units="normalized"'))
    declared = Batched(Law(SMALL, 0, True))
    assert score(declared, SMALL, 2, units="neutral").assumed == ()
    assert score("riccati", SMALL, 2).assumed == ()


@pytest.mark.slow
def test_a_function_gets_a_stack_only_to_save_very_many_calls(tmp_path, monkeypatch):
    def shapes_met(policy):
        with open(tmp_path / "log", "w") as log:
            result = score(lambda row: print(row.ndim, file=log) or policy(row), SMALL, 100)
        return (tmp_path / "log").read_text().split()[-12:], result

    def limited(row):
        action = -0.4 * row[..., :1]
        return action / max(1.0, np.linalg.norm(action) / 0.9)

    policies = (lambda row: -0.3 * row[..., :1]), limited
    alone = [shapes_met(policy) for policy in policies]
    monkeypatch.setattr(trial, "MOST_SINGLE_CALLS", 1000)
    (shapes, stacked), (_, limited_result) = map(shapes_met, policies)
    assert set(alone[0][0]) == {"1"} and shapes.count("2") == 12
    assert trial.STACKED in stacked.assumed and stacked.regret == alone[0][1].regret
    assert trial.STACKED not in limited_result.assumed
    assert limited_result.regret == alone[1][1].regret


def test_saying_whom_it_acts_for_settles_those_doubts():
    for make, view in ((iterator_memory, "team"), (fits_by_broadcasting, "agent")):
        policy = make()
        expected = plain_loop(lambda policy=policy: policy, SMALL)
        result = score(make(), SMALL, EPISODES, acts_for=view)
        np.testing.assert_allclose(result.episode_regrets, expected)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_number_as_the_state_is_no_part_of_the_action(n):
    def pi(wrap, unwrap):
        def act(row, state=None):
            total = (0.0 if state is None else unwrap(state)) + float(row[0])
            return -0.2 * row[0] - 0.02 * total, wrap(total)

        return score(act, SMALL.with_agents(n), 2).regret

    assert pi(float, float) == pi(lambda total: [total], lambda state: state[0])


def test_a_limit_on_a_whole_call_does_not_reach_other_agents():
    def limited(row):
        action = -0.4 * row[..., :1]
        return action / max(1.0, np.linalg.norm(action) / 0.9)

    expected = plain_loop(lambda: lambda rows: np.array([limited(row) for row in rows]), SMALL)
    np.testing.assert_allclose(score(limited, SMALL, EPISODES).episode_regrets, expected, rtol=1e-4)


def test_a_subclass_does_not_inherit_the_right_to_be_batched():
    class Smoothed(mfgym.RiccatiPolicy):
        last = 0.0

        def reset(self):
            self.last = 0.0

        def predict(self, observation):
            self.last = (self.last + super().predict(observation.reshape(-1, 3)[0])[0]) / 2
            return self.last

    def new_team():
        agents = [Smoothed(SMALL) for _ in range(4)]
        return lambda rows: np.array([a.predict(row) for a, row in zip(agents, rows, strict=True)])

    result = score(Smoothed(SMALL), SMALL, EPISODES, history=1)
    np.testing.assert_allclose(result.episode_regrets, plain_loop(new_team, SMALL), rtol=1e-5)


class Dithering:
    """Noise from its own generator, with memory, so that each agent gets a copy."""

    def __init__(self):
        self.rng, self.steps = np.random.default_rng(0), 0

    def predict(self, row):
        self.steps += 1
        return self.rng.normal()


NOISE = np.random.default_rng(0)


class GlobalDithering:
    def predict(self, row):
        return NOISE.normal()


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        GlobalDithering(),
        lambda row, normal=np.random.normal: normal(),
        lambda row, rng=torch.Generator(): torch.randn(1, generator=rng),  # noqa: B008
        lambda row: np.random.normal(),
        lambda row: random.gauss(0, 1),
        lambda row: torch.randn(1),
        lambda row, rng=np.random.default_rng(0): 0 * row[..., :1] + rng.normal(),  # noqa: B008
        Dithering(),
    ],
)
def test_noise_is_each_agents_own_repeats_for_a_seed_and_leaves_generators_alone(policy):
    problem = mfgym.Problem(n_agents=8, horizon=1, A=1, B=1, Q=1, R=1)
    states = lambda: (random.getstate(), str(np.random.get_state()), torch.get_rng_state().tolist())  # noqa: E731
    before = states()
    first, again = (score(policy, problem, 200, units="physical", acts_for="agent") for _ in "12")
    assert first.regret == again.regret and states() == before
    assert trial.CARRIED_OVER in first.notes or not first.notes
    # Each of the 8 agents adds 1/8, of which 7/8 is individual; the standard error is 0.033.
    assert first.individual == pytest.approx(7 / 8, abs=0.13)


def test_a_network_is_left_as_it_was():
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 1))
    before = {key: value.clone() for key, value in network.state_dict().items()}
    result = score(network, SMALL, EPISODES)
    assert network.training and all(v.equal(before[k]) for k, v in network.state_dict().items())
    expected = plain_loop(lambda: lambda rows: network.eval()(torch.tensor(rows)), SMALL)
    np.testing.assert_allclose(result.episode_regrets, expected, rtol=1e-4)


def test_a_team_policy_that_also_takes_one_row_is_still_the_teams():
    def central(observation):
        x = observation.reshape(*observation.shape[:-1], -1, 3)[..., 0]
        return -0.2 * x - 0.2 * x.mean(-1, keepdims=True) + np.random.normal(0, 0.1, x.shape)

    assert score(central, SMALL, 2).regret == score(central, SMALL, 2, acts_for="team").regret


def test_a_function_that_may_be_meant_for_all_rows_is_played_with_a_note():
    def pooling(rows):
        return -0.3 * (rows[..., 0] - rows[..., 0].mean())

    assert 'acts_for="team"' in str(score(pooling, SMALL, 2))
    result = score(pooling, SMALL, EPISODES, acts_for="team")
    np.testing.assert_allclose(result.episode_regrets, plain_loop(lambda: pooling, SMALL))


class Integrator(torch.nn.Module):
    def forward(self, row, state: torch.Tensor | None = None):
        row = torch.nn.functional.dropout(row, training=self.training)
        total = row[..., :1] if state is None else state + row[..., :1]
        return -0.2 * row[..., :1] - 0.02 * total, total


class Reinitialising(torch.nn.Linear):
    def reset(self):
        self.reset_parameters()


def integral_from_zero(row, state=0.0):
    return -0.2 * row[0] - 0.02 * (state + row[0]), state + row[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_the_state_reaches_a_policy_however_it_is_wrapped(tmp_path):
    torch.jit.script(Integrator()).save(tmp_path / "m.pt")
    expected = score(Integrator(), SMALL, 2).regret
    assert expected != pytest.approx(score(lambda row: -0.22 * row[0], SMALL, 2).regret, rel=0.01)
    for policy in (
        torch.jit.load(tmp_path / "m.pt"),
        torch.nn.DataParallel(Integrator()),
        torch.compile(Integrator(), backend="eager"),
        integral_from_zero,
    ):
        result = score(policy, SMALL, 2)
        assert result.regret == pytest.approx(expected, rel=1e-5)
        assert not result.notes or torch.__version__ < "2.4"  # whose compiler writes to the module


def test_names_that_mean_something_else_are_left_alone():
    network = Reinitialising(3, 1)
    weights = network.weight.detach().numpy().copy(), network.bias.item()

    class Agent:
        def reset(self, env_ids):
            raise AssertionError

        def act(self, state, action=None):
            return weights[0] @ state + weights[1], "log-probability"

    expected = score(lambda row: Agent().act(row)[0], SMALL, 2).regret
    for policy in (network, Agent().act):
        assert score(policy, SMALL, 2).regret == pytest.approx(expected, rel=1e-4)
    assert (network.weight.detach().numpy() == weights[0]).all()


def test_a_declared_network_keeps_the_weights_that_its_reset_would_redraw():
    network = Reinitialising(3, 1).eval()
    network.acts_for, network.batched = "agent", True
    weights, bias = network.weight.detach().numpy().copy(), network.bias.item()
    expected = score(lambda obs: weights @ obs + bias, SMALL, 2).regret
    assert score(network, SMALL, 2).regret == pytest.approx(expected, rel=1e-4)
    assert (network.weight.detach().numpy() == weights).all()


def test_a_partial_keeps_its_keywords_and_its_owners_reset():
    noisy = mfgym.LinearPolicy(SMALL, exploration=1.0)
    expected = score(noisy, SMALL, 2, deterministic=False).regret
    assert score(partial(noisy.predict, deterministic=False), SMALL, 2).regret == expected
    controller = OneRowOnly(Law(SMALL, 0, True))
    assert score(partial(controller.predict), SMALL, 3).regret == score(controller, SMALL, 3).regret


def typo(row):
    weighted = np.ones((1, 3)) @ row
    return weighted + {}["missing"]


def always(row):
    raise ValueError("my own mistake")


def later(observation):
    if observation[-1] < 0.5:
        raise ValueError("my own mistake")
    return np.zeros(4)


@pytest.mark.parametrize("policy", [typo, always, later])
def test_an_error_in_the_policy_arrives_as_itself(policy):
    with pytest.raises((KeyError, ValueError), match="missing|my own mistake") as caught:
        score(policy, SMALL, 2)
    assert not isinstance(caught.value, MfgymError)
    assert traceback.extract_tb(caught.tb)[-1].name == policy.__name__
