"""A verdict says all that its reader must know, and names the true cause."""

import html
from pathlib import Path

import numpy as np
import pytest
from places import CASES, TESTS

import mfgym
from mfgym import LinearPolicy, compare, fit_gains, load, score, solve
from mfgym.benchmark.tables import as_csv, as_markdown, summarise
from mfgym.plots import write_report
from mfgym.plots.verdict import verdict

SMALL = load("Coupled", n_agents=5, horizon=8)
LIMITED = {
    "no sharing": (SMALL.replace(sharing="none"), {}),
    "noisy": (SMALL.replace(Sigma_V=1), {"history": 1}),
    "consensus": (SMALL, {"consensus": {"graph": "ring", "rounds": 1}}),
}
BLAME = {"Kx": "gain Kx is wrong", "Kz": "gain Kz is wrong", "k": "bias k is wrong"}


def own(observation):
    return observation.reshape(5, -1)[:, 0]


def peeking(reader, read):
    def act(observation):
        actions = -0.3 * own(observation)
        actions[reader] += 0.01 * own(observation)[read]
        return actions

    return act


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITED)
def test_one_agent_reading_anothers_observation_is_found(name):
    problem, options = LIMITED[name]
    for reader, read in np.ndindex(5, 5):
        result = score(peeking(reader, read), problem, 1, **options)
        assert result.centralised == (reader != read)


def test_reading_what_is_shared_anyway_is_no_offence():
    def mean_from_the_first_row(observation):
        return -0.3 * own(observation) - 0.1 * observation[1]

    assert score(mean_from_the_first_row, SMALL.replace(Sigma_V=1), 2).centralised is False
    assert not score(peeking(0, 1), SMALL, 2).caveats


def test_a_peek_is_found_in_a_dict_function_in_a_matrix_and_behind_noise():
    policies = [
        lambda rows: {name: rows["agent_0"][:1] for name in rows},
        lambda rows: rows[:, :1] - rows[:, :1].mean(),
        lambda team: peeking(0, 1)(team) + np.random.normal(size=5),
    ]
    assert all(score(each, LIMITED["no sharing"][0], 2).centralised for each in policies)


def test_noise_whose_draws_depend_on_the_observations_raises_no_false_alarm():
    result = score(
        lambda team: np.random.beta(0.5, 0.5 + own(team) ** 2), LIMITED["no sharing"][0], 2
    )
    assert result.centralised is None and "could not be checked" in str(result)


def test_agents_that_pass_observations_through_a_shared_table_are_found():
    table = {}

    def agent(name):
        def act(observation):
            table[name] = observation[0]
            return -0.1 * sum(table.values())

        return act

    policies = {name: agent(name) for name in SMALL.agent_names}
    assert score(policies, LIMITED["no sharing"][0], 2).centralised


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "problem", "options", "words"),
    [
        (peeking(0, 1), LIMITED["no sharing"][0], {}, "centralised"),
        ("zero", SMALL.replace(horizon="inf", discount=0.9, D=0), {"episode_steps": 16}, "settled"),
        ("zero", SMALL.replace(A=30), {}, "diverged"),
    ],
)
def test_every_form_of_verdict_carries_the_caveat(policy, problem, options, words, tmp_path):
    result = score(policy, problem, 4, **options)
    job = {"task": "t", "learner": "mine"}
    rows = summarise([{"job": job, "error": None, "score": result.to_dict(), "cpu_seconds": 1}])
    page = write_report(policy, problem, tmp_path / "r.html", 4, **options).read_text()
    texts = [
        str(result),
        str(compare({"mine": policy, "best": "riccati"}, problem, 4, **options)),
        html.unescape(page).partition("<table>")[0],
        as_markdown(rows).splitlines()[2],
    ]
    assert all(words in text.lower() for text in texts)
    column = {"settled": "unsettled"}.get(words, words)
    assert rows[0][column] == 1 and column in as_csv(rows)


def findings(policy, problem, **options):
    result, fit = score(policy, problem, **options), fit_gains(policy, problem, **options)
    return " ".join(verdict(result, problem, fit).findings)


def blamed(text):
    return [gain for gain, words in BLAME.items() if words in text]


@pytest.mark.slow
@pytest.mark.parametrize("gain", BLAME)
@pytest.mark.parametrize(
    "source",
    ["Coupled", "SpaceHeaters", "CommonNoise", "DemandResponse", CASES / "full_every_term.toml"],
    ids=lambda source: Path(source).stem,
)
def test_a_planted_fault_is_the_one_named(source, gain):
    problem = load(source)
    gains = {name: getattr(solve(problem), name) for name in BLAME}
    gains[gain] = gains[gain] + 0.2 if gain == "k" else 0.7 * gains[gain]
    assert blamed(findings(LinearPolicy(problem, **gains), problem)) == [gain]


@pytest.mark.slow
def test_the_page_names_the_fault_too(tmp_path):
    best = solve(SMALL)
    policy = LinearPolicy(SMALL, best.Kx, 0.5 * best.Kz, best.k)
    assert blamed(write_report(policy, SMALL, tmp_path / "r.html", 20).read_text()) == ["Kz"]


def test_wrong_feedback_about_the_right_path_is_not_blamed_on_the_constant():
    problem = SMALL.replace(Sigma_W_common=1)
    best = solve(problem)
    path = mfgym.control.expected_path(best)[:-1, :, None]
    policy = LinearPolicy(problem, best.Kx, 0.5 * best.Kz, best.k + (0.5 * best.Kz @ path)[..., 0])
    result = score(policy, problem, 400)
    assert result.mean_path < 0.02 * result.regret
    assert blamed(findings(policy, problem)) == ["Kz"]


def test_selfish_chargers_lose_by_their_constant_although_their_gain_differs_too():
    problem = load(TESTS / "problems" / "ev_charging.toml")
    selfish, best = mfgym.SelfishPolicy(problem).gains, solve(problem)
    path = mfgym.control.expected_path(best)[:-1, :, None]
    k = best.k + ((best.Kz - selfish.Kz) @ path)[..., 0]
    repaired = LinearPolicy(problem, best.Kx, selfish.Kz, k).cost() - best.lower_bound
    result, text = score("selfish", problem, 400), findings("selfish", problem)
    assert result.mean_feedback == pytest.approx(repaired, rel=0.2)
    assert result.mean_path == pytest.approx(5.68 - repaired, rel=0.02)
    assert blamed(text) == ["k"] and "reacts" not in text


def test_a_fit_too_noisy_to_tell_k_from_kz_blames_neither():
    best = solve("SpaceHeaters")
    policy = LinearPolicy("SpaceHeaters", best.Kx, 0.9 * best.Kz, best.k, exploration=0.1)
    text = findings(policy, best.problem, episodes=20, deterministic=False)
    assert "k" not in blamed(text) and "do not show whether" in text


def test_exploration_is_blamed_on_no_gain():
    best = solve(SMALL)
    policy = LinearPolicy(SMALL, best.Kx, best.Kz, best.k, exploration=0.5)
    text = findings(policy, SMALL, deterministic=False)
    assert blamed(text) == [] and "fits no linear policy" in text
