"""Each fingerprint is a wrong problem's optimum, as least squares finds it from random play."""

import itertools
import sys

import numpy as np
import pytest
from places import ROOT

import mfgym
from mfgym.check.bugs import BUGS
from mfgym.check.pairing import Forget, Routing, Sight, Units
from mfgym.check.probe import Given
from mfgym.check.returns import Discount, Terminal, Timeout, Trace
from mfgym.check.training import ProbeTask, play
from mfgym.check.verdict import PROBES, Examined

sys.path.append(str(ROOT))
from baselines.bugs import rollouts  # noqa: E402
from baselines.bugs.ppo import estimate_advantages  # noqa: E402

GIVEN = Given(gamma=0.8, gae_lambda=0.5)
TOLERANCE = 0.08  # for sampling error, which the others' costs make larger on Routing


def solved(rollout, gamma=GIVEN.gamma):
    """The greedy policy. Values are linear in the inputs here, and the advantage is quadratic."""

    def features(inputs):
        return np.concatenate([inputs, np.ones((*inputs.shape[:-1], 1))], axis=-1)

    def fit(columns, targets):
        columns = columns.reshape(targets.size, -1)
        return np.linalg.lstsq(columns.T @ columns, columns.T @ targets.ravel(), rcond=1e-10)[0]

    phi, u = features(rollout.inputs), rollout.actions
    flat = phi.reshape(u.size, -1)
    inverse = np.linalg.pinv(flat.T @ flat, rcond=1e-10)
    rollout = rollout._replace(next_inputs=features(rollout.next_inputs))
    weights = np.zeros(phi.shape[-1])

    def critic(phi):
        return (phi @ weights)[..., None]

    for _ in range(12):
        values = phi @ weights
        advantages = estimate_advantages(rollout, values, critic, gamma, GIVEN.gae_lambda)
        weights = inverse @ (flat.T @ (advantages + values).ravel())
    curvature, *linear = fit(np.concatenate([-(u**2), phi * u, phi], axis=-1), advantages)
    gains = np.array(linear[: phi.shape[-1]]) / (2 * curvature)
    return lambda inputs: (features(inputs) @ gains)[..., None]


@pytest.fixture
def policy_with(monkeypatch):
    monkeypatch.setattr(rollouts, "TEAMS", 800)

    def policy_with(probe, bug):
        rng = np.random.default_rng(0)
        monkeypatch.setattr(rollouts, "STEPS", 3)  # for the normaliser's statistics
        collector = rollouts.Collector(ProbeTask(probe, 0, 10**7), 0, bug)
        monkeypatch.setattr(rollouts, "STEPS", 47)
        rollout = collector.collect(lambda inputs: rng.uniform(-2, 2, (len(inputs), 1)))
        greedy = solved(rollout, GIVEN.gamma ** (2 if bug == "wrong_discount" else 1))
        changed = {
            "actions_not_scaled": lambda inputs: greedy(inputs) / probe.box,
            "assumes_unit_box": lambda inputs: greedy(inputs).clip(-1, 1),
        }
        return rollouts.Trained(changed.get(bug, greedy), collector, bug)

    return policy_with


def examined(probe, policy, given=GIVEN, **options):
    played, _ = play(policy, probe, {"units": "neutral", **options})
    return Examined(probe, given).after(1, probe.read(played, given))


def assert_exact(found, bug, but=()):
    (reading,) = found.readings
    assert found.fingerprint is not None and found.bug == bug, reading
    tolerance = TOLERANCE * (2.5 if isinstance(found.probe, Routing) else 1)
    assert reading.gain is None or reading.gain == pytest.approx(1, abs=tolerance)
    for i, (mark, value) in enumerate(zip(found.fingerprint.marks, reading.values, strict=True)):
        if i not in but and not np.isnan(mark.exact):
            assert value == pytest.approx(mark.exact, abs=tolerance), reading


@pytest.mark.slow
@pytest.mark.parametrize(
    "probe",
    [*(each() for each in PROBES), Terminal().for_training(1), Discount().for_training(1)],
    ids=lambda probe: probe.name,
)
def test_a_sound_solve_reads_right(probe, policy_with):
    found = examined(probe, policy_with(probe, None))
    values = found.readings[0].values
    if isinstance(probe, Routing):  # it gives the next step a weight of gamma lambda, 3 steps in 4
        later = 0.75 * 0.4 * Routing.NEXT_STEP_WEIGHT
        assert values[3] == pytest.approx(later / (1 + later), abs=0.04)
    if isinstance(probe, Forget):  # it remembers the step before
        assert values[0] == pytest.approx(Forget.WITHIN, abs=TOLERANCE)
    assert_exact(found, None, but={Routing: [3], Forget: [0]}.get(type(probe), ()))


PROBE_OF = {
    "normaliser_left_out": Units,
    "actions_not_scaled": Units,
    "assumes_unit_box": Units,
    "reward_one_step_early": Routing,
    "rewards_in_other_order": Routing,
    "first_agents_reward": Routing,
    "first_agents_observation": Sight,
    "observations_in_other_order": Sight,
    "memory_not_cleared": Forget,
    "bootstraps_after_termination": Terminal,
    "ignores_episode_ends": Terminal,
    "done_one_step_early": Terminal,
    "done_one_step_late": Terminal,
    "wrong_discount": Discount,
    "time_limit_as_termination": Timeout,
    "bootstraps_from_reset": Timeout,
    "returns_cross_episodes": Trace,
}


@pytest.mark.slow
@pytest.mark.parametrize("bug", PROBE_OF)
def test_the_solve_of_a_wrong_problem_gives_its_fingerprint(bug, policy_with):
    probe = PROBE_OF[bug]()
    if bug == "first_agents_reward":  # whose two agents differ in curvature, as one fit does not
        policy = {f"agent_{i}": one_agents_policy(probe, i) for i in range(2)}
    else:
        policy = policy_with(probe, bug)
    found = examined(probe, policy)
    assert_exact(found, bug)
    if bug == "wrong_discount":
        assert found.readings[0].values[0] == pytest.approx(0.64, abs=0.02)


def one_agents_policy(probe, agent):
    """The best answer to the first agent's immediate reward."""
    env = ProbeTask(probe, 0, 10**7).agent_vec_env(20_000)
    env.seed(0)
    cues, u = env.reset()[agent::2, :4], np.random.default_rng(0).uniform(-2, 2, (40_000, 1))
    rewards, u = env.step(u)[1][::2], u[agent::2]
    curvature, *linear = np.linalg.lstsq(np.hstack([-(u**2), cues * u, cues]), rewards, None)[0]
    return lambda observation: [observation[:4] @ linear[:4] / (2 * curvature)]


class Memoryless(mfgym.Policy):
    def __init__(self, greedy):
        self.greedy = greedy

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.greedy(observation), None


def vector_rollout(probe, mode, keeps_reset_steps=False):
    """Of agent 0 in a Gymnasium vector env, which pays the team. Its mate does nothing."""
    env = ProbeTask(probe, 0, 10**7).vector_env(1500, autoreset_mode=mode)
    rng, steps, width = np.random.default_rng(0), [], probe.observation_size
    observations, is_reset_step = env.reset(seed=0)[0], False
    for _ in range(40):
        actions = rng.uniform(-2, 2, (1500, 2)) * [1, 0]
        after, rewards, terminated, truncated, info = env.step(actions)
        ended = terminated | truncated
        final = np.stack(info["final_obs"]) if "final_obs" in info else after
        if keeps_reset_steps or not is_reset_step:
            step = observations[:, :width], actions[:, :1], rewards, final[:, :width]
            steps.append((*step, terminated, ended))
        is_reset_step = mode == "NextStep" and ended.all()
        observations = env.reset()[0] if mode == "Disabled" and ended.all() else after
    return rollouts.Rollout(*map(np.array, zip(*steps, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("probe", [Terminal(), Timeout()], ids=lambda probe: probe.name)
def test_every_autoreset_mode_gives_the_right_reading(probe, mode):
    assert_exact(examined(probe, Memoryless(solved(vector_rollout(probe, mode)))), None)


@pytest.mark.slow
def test_learning_from_the_autoreset_step_gives_its_fingerprint():
    rollout = vector_rollout(Terminal(), "NextStep", keeps_reset_steps=True)
    # Those steps have no curvature, so only the critic is fitted to them here.
    is_real = rollout.rewards.any(axis=1)[:, None, None]

    def by_step(inputs):  # so that each step's value can have a slope of its own
        return np.concatenate([inputs[..., :4], inputs[..., :4] * inputs[..., 4:]], axis=-1)

    inputs = {"inputs": by_step(rollout.inputs), "next_inputs": by_step(rollout.next_inputs)}
    greedy = solved(rollout._replace(actions=rollout.actions * is_real, **inputs))
    policy = Memoryless(lambda observation: greedy(by_step(observation)))
    found = examined(Terminal(), policy, GIVEN._replace(has_reset_steps=True))
    assert_exact(found, "learns_from_autoreset_step")


@pytest.mark.parametrize("unit", [0.1, 1.0, 1.3])
def test_no_reading_fits_two_names_and_every_name_has_its_words(unit):
    names = set()
    for probe in PROBES:
        fingerprints = probe(unit).fingerprints(GIVEN._replace(has_reset_steps=True))
        names |= {each.bug for each in fingerprints}
        for first, second in itertools.combinations(fingerprints, 2):
            pairs = zip(first.marks, second.marks, strict=True)
            are_apart = any(a.high < b.low or b.high < a.low for a, b in pairs)
            assert are_apart or first.bug == second.bug, (first, second)
    assert BUGS.keys() == names - {None} | {"assumes_unit_box"}
    assert BUGS.keys() == {*PROBE_OF, "learns_from_autoreset_step"}


@pytest.mark.slow
@pytest.mark.parametrize("probe", [each() for each in PROBES], ids=lambda probe: probe.name)
def test_the_best_policy_is_right_on_every_grid_that_is_not_skipped(probe, policy_with):
    policy = policy_with(probe, None)
    exact = policy.greedy
    for levels in range(probe.fewest_levels, 23, 2):
        half = levels // 2

        def rounded(inputs, half=half):
            return np.rint(exact(inputs) / probe.grid * half).clip(-half, half).astype(int) + half

        policy.greedy = rounded
        found = examined(probe, policy, GIVEN._replace(action_levels=levels), action_levels=levels)
        assert found.status == "right", (levels, found.readings)
