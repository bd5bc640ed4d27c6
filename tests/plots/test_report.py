"""The report is one safe page, and its words follow from the numbers."""

from html.parser import HTMLParser

import numpy as np
import pytest

from mfgym.control import solve
from mfgym.errors import MfgymError
from mfgym.plots import write_report
from mfgym.plots.verdict import paired_verdict, verdict
from mfgym.policies import LinearPolicy
from mfgym.problem import Problem
from mfgym.scoring import fit_gains, score

pytestmark = pytest.mark.filterwarnings("error")

SMALL = Problem(n_agents=4, horizon=10, A=0.6, B=1, D=0.3, Q=1, R=1, Sigma_X=1, Sigma_W=1)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_page_is_self_contained_and_names_stay_text(tmp_path):
    name = r'<b>"R&D"</b>/$\x$'
    problem = SMALL.replace(name="<i>mine</i>")
    page = Page(write_report({name: "zero", "best": "riccati"}, problem, tmp_path / "r.html", 8))
    assert not page.tags & {"b", "i", "script", "link"}
    assert name in page.text and "<i>mine</i>" in page.text
    # Trajectories, one breakdown (the optimum has none), two fits and the sweep.
    assert len(page.links) == 5
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert "best is better." in page.text
    assert f"{score('zero', problem, 8).regret:.4g}" in page.text


@pytest.mark.slow
def test_a_diverged_team_policy_gets_reasons_in_place_of_figures(tmp_path):
    def idle_team(observation):
        return np.zeros(4)

    problem = SMALL.replace(A=1e3, horizon=120)
    page = Page(write_report(idle_team, problem, tmp_path / "r.html", episodes=4))
    assert "Unstable: 4 of 4 episodes diverged." in page.text
    assert "gains cannot be fitted" in page.text
    assert "cannot run at other sizes" in page.text


def test_an_existing_file_is_refused_before_any_scoring(tmp_path):
    path = tmp_path / "r.html"
    path.write_text("mine")
    with pytest.raises(MfgymError, match="already exists"):
        write_report("not a policy", SMALL, path)
    assert path.read_text() == "mine"


def test_verdict_finds_a_planted_fault():
    best = solve(SMALL)
    late = np.zeros((10, 1))
    late[-2:] = [[1.0], [3.0]]

    def findings(Kx, k):
        policy = LinearPolicy(SMALL, Kx=Kx, Kz=best.Kz, k=k)
        result = verdict(score(policy, SMALL, 5), SMALL, fit_gains(policy, SMALL, 5))
        return " ".join([result.headline, *result.findings])

    assert findings(best.Kx, 0).startswith("Optimal")
    assert "100% of the regret is individual" in findings(0, 0)
    weak = findings(0.4 * best.Kx, 0)
    assert "too weakly to an agent's deviation from the mean state: about 40%" in weak
    assert "wrong direction" in findings(-0.3 * best.Kx, 0)
    assert "reacts" not in findings(best.Kx, late)
    assert "100% of the regret is collective" in findings(best.Kx, late)
    assert "arises in step 9, at the very end" in findings(best.Kx, late)


def test_a_policy_close_to_optimal_is_not_called_wrong():
    best = solve(SMALL)
    policy = LinearPolicy(SMALL, 0.97 * best.Kx, 0.97 * best.Kz)
    result = verdict(score(policy, SMALL), SMALL, fit_gains(policy, SMALL))
    assert result.headline.startswith("Close to optimal") and "wrong" not in str(result.findings)


def test_verdict_claims_no_optimum_under_noisy_observation():
    problem = SMALL.replace(Sigma_V=1)
    result = verdict(score("zero", problem, 20), problem)
    words = " ".join([result.headline, *result.findings])
    assert "optimal" not in words.lower()
    assert 'worse than that of the policy "team"' in words


@pytest.mark.parametrize(
    ("difference", "interval", "words"),
    [
        (-2, (-3, -1), "a is better."),
        (2, (1, 3), "b is better."),
        (1, (-1, 3), "These episodes do not tell them apart."),
        (np.nan, (np.nan, np.nan), "Both are unstable."),
    ],
)
def test_a_winner_is_named_only_if_the_interval_excludes_zero(difference, interval, words):
    assert paired_verdict("a", "b", difference, interval) == words
