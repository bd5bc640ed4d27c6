"""A score in plain words. Every sentence is a reading of measured numbers."""

import math
from dataclasses import dataclass

from mfgym.output.numbers import number, percent
from mfgym.plots.diagnosis import causes
from mfgym.plots.naming import bound_name
from mfgym.problem import Problem
from mfgym.scoring import GainFit, Score
from mfgym.scoring.intervals import Interval

# Regret as a fraction of the lower bound.
ROUNDING, CLOSE, FAR = 1e-8, 0.01, 0.1


@dataclass(frozen=True)
class Verdict:
    grade: str  # "good", "fair" or "poor"
    headline: str
    findings: list[str]


def verdict(score: Score, problem: Problem, fit: GainFit | None = None) -> Verdict:
    """How good the policy is, and where its regret comes from."""
    result = _by_regret(score, problem, fit)
    doubts = {
        " It uses information that the agents do not have.": score.centralised,
        " That figure has not settled.": not score.settled and math.isfinite(score.regret),
    }
    doubt = "".join(text for text, holds in doubts.items() if holds)
    grade = "fair" if doubt and result.grade == "good" else result.grade
    return Verdict(grade, result.headline + doubt, result.findings + _cautions(score))


def _by_regret(score: Score, problem: Problem, fit: GainFit | None) -> Verdict:
    proved = score.optimal_cost is not None
    bound = f"the {bound_name(proved)}"
    if score.diverged or not math.isfinite(score.regret):
        headline = f"Unstable: {score.diverged} of {score.episodes} episodes diverged."
        finding = "The state ran away instead of settling. Those episodes count in every average."
        return Verdict("poor", headline, [finding, *causes(score, problem, None)])
    if score.regret <= ROUNDING * abs(score.lower_bound):
        return Verdict("good", f"Optimal: its cost equals {bound}, up to rounding.", [])

    relative = score.relative_regret
    if not math.isfinite(relative):
        grade, headline = "fair", f"It costs {number(score.regret)} more than {bound}."
    else:
        grade = "good" if relative <= CLOSE else "fair" if relative <= FAR else "poor"
        words = {"good": "Close to", "fair": "Short of", "poor": "Far from"}[grade]
        excess = (
            f"{percent(relative)} more than" if relative < 9 else f"{number(1 + relative)} times"
        )
        headline = f"{words} {'optimal' if proved else 'the ideal'}: it costs {excess} {bound}."
    findings = [f"Its expected cost is {number(score.cost)}, against {number(score.lower_bound)}."]
    if not proved:
        findings.append(_against_baseline(score))
    # What the baseline loses too is no fault of this policy.
    if proved or score.regret_ci[0] > score.baseline_cost - score.lower_bound:
        findings += causes(score, problem, fit)
    return Verdict(grade, headline, findings)


def paired_verdict(first: str, second: str, difference: float, interval: Interval) -> str:
    """Which of two policies is better, given cost(first) - cost(second) and its interval."""
    if math.isnan(difference):
        return "Both are unstable."
    if interval[1] < 0:
        return f"{first} is better."
    if interval[0] > 0:
        return f"{second} is better."
    return "These episodes do not tell them apart."


def _against_baseline(score: Score) -> str:
    gap = score.baseline_cost - score.lower_bound
    low, high = score.regret_ci
    relation = "worse than" if low > gap else "better than" if high < gap else "level with"
    return (
        f"Its regret of {number(score.regret)} is {relation} the Riccati baseline's "
        f"{number(gap)}. The lower bound itself may be out of any policy's reach."
    )


def _cautions(score: Score) -> list[str]:
    cautions = []
    if score.saturated >= 0.001:
        cautions.append(
            f"{percent(score.saturated)} of its actions are at or beyond the edge of the action "
            "space, so a policy that clips them may be held back."
        )
    if score.assumed:
        cautions.append(f"Assumed: {'; '.join(score.assumed)}.")
    return cautions + [
        f"{label.capitalize()}: {text}." for label, text in score.caveats if label != "DIVERGED"
    ]
