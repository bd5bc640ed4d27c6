"""A score in plain words. Every sentence is a reading of measured numbers."""

import math
from dataclasses import dataclass

import numpy as np

from mfgym.plots.naming import bound_name, number, percent
from mfgym.problem import Array, Problem
from mfgym.scoring import GainFit, Score
from mfgym.scoring.intervals import Interval

# Regret as a fraction of the lower bound.
ROUNDING, CLOSE, FAR = 1e-8, 0.01, 0.1
# The share of the regret from which one part, or a run of steps, is called its cause.
MAIN_PART, MAIN_STRETCH = 0.7, 0.5
# Fitted gains describe a policy from this R^2, and are remarked on if off by this fraction.
LINEAR, OFF = 0.95, 0.2


@dataclass(frozen=True)
class Verdict:
    grade: str  # "good", "fair" or "poor"
    headline: str
    findings: list[str]


def verdict(score: Score, problem: Problem, fit: GainFit | None = None) -> Verdict:
    """How good the policy is, and where its regret comes from."""
    proved = score.optimal_cost is not None
    bound = f"the {bound_name(proved)}"
    if score.diverged or not math.isfinite(score.regret):
        headline = f"Unstable: {score.diverged} of {score.episodes} episodes diverged."
        finding = "The state ran away instead of settling. Those episodes count in every average."
        return Verdict("poor", headline, [finding, *_causes(score, problem), *_cautions(score)])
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
        findings += _causes(score, problem) + (_reactions(fit, problem) if fit else [])
    return Verdict(grade, headline, findings + _cautions(score))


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


def _causes(score: Score, problem: Problem) -> list[str]:
    if not 0 < score.regret < math.inf:
        return []
    collective = score.collective / score.regret
    together = "taken together, the agents push too much, too little or the wrong way"
    alone = "agents react wrongly to how their own state differs from the mean"
    if problem.noisy:
        alone += ", or estimate it poorly from their readings"
    if collective >= MAIN_PART:
        causes = [f"{percent(collective)} of the regret is collective: {together}."]
    elif 1 - collective >= MAIN_PART:
        causes = [f"{percent(1 - collective)} of the regret is individual: {alone}."]
    else:
        causes = [
            f"{percent(collective)} of the regret is collective: {together}.",
            f"{percent(1 - collective)} is individual: {alone}.",
        ]
    # With a discount or a burn-in, the weights alone would make some steps stand out.
    if problem.discount == 1 and problem.finite and problem.steps >= 10:
        causes += _worst_stretch(score.by_step.sum(axis=1) / score.regret)
    if problem.n_types > 1:
        name, regret = max(score.by_type.items(), key=lambda item: item[1])
        causes.append(f"Type {name} adds the most: {percent(regret / score.regret)} of it.")
    return causes


def _worst_stretch(shares: Array) -> list[str]:
    """The shortest run of steps, up to a fifth of the episode, with half the regret or more."""
    total = np.cumsum([0, *shares])
    for length in range(1, len(shares) // 5 + 1):
        sums = total[length:] - total[:-length]
        first = int(sums.argmax())
        if sums[first] >= MAIN_STRETCH:
            where = f"step {first}" if length == 1 else f"steps {first} to {first + length - 1}"
            if first + length == len(shares):
                where += ", at the very end of the episode"
            return [f"{percent(sums[first])} of the regret arises in {where}."]
    return []


def _reactions(fit: GainFit, problem: Problem) -> list[str]:
    """The multiple of the Riccati gains that best matches the fitted ones, at the median step."""
    if fit.r_squared < LINEAR:
        return []
    minor = [kind.n_agents > 1 for kind in problem.types]
    gains = {
        "an agent's difference from the mean": (fit.fitted.Kx[:, minor], fit.optimal.Kx[:, minor]),
        "the mean": (fit.fitted.Kz, fit.optimal.Kz),
    }
    findings = []
    for subject, (fitted, optimal) in gains.items():
        steps = zip(*np.broadcast_arrays(fitted, optimal), strict=True)
        ratios = [np.vdot(f, o) / np.vdot(o, o) for f, o in steps if np.vdot(o, o) > 0]
        strength = float(np.median(ratios)) if ratios else 1.0
        if abs(strength) < 0.05:
            findings.append(f"It hardly reacts to {subject}, unlike the Riccati policy.")
        elif strength < 0:
            findings.append(f"It reacts to {subject} in the wrong direction.")
        elif abs(strength - 1) > OFF:
            findings.append(
                f"It reacts too {'weakly' if strength < 1 else 'strongly'} to {subject}: about "
                f"{percent(strength)} of the Riccati policy's response."
            )
    return findings


def _cautions(score: Score) -> list[str]:
    cautions = []
    if score.saturated >= 0.001:
        cautions.append(
            f"{percent(score.saturated)} of its actions are at or beyond the edge of the action "
            "space, so a policy that clips them may be held back."
        )
    if not score.settled and math.isfinite(score.regret):
        cautions.append("The regret still depends on the episodes' length: treat it as rough.")
    return cautions
