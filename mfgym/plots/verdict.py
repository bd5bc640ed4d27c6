"""A score in plain words. Every sentence is a reading of measured numbers."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfgym.errors import MfgymError
from mfgym.io import number, percent
from mfgym.policies import RiccatiPolicy
from mfgym.policies.prepare import is_by_name
from mfgym.problem import Array, Problem
from mfgym.scoring import GainFit, Score
from mfgym.scoring.result import Interval


def named_policies(policies: Any, problem: Problem) -> dict[str, Any]:
    """`{name: policy}` from such a mapping, from one policy, or from a built-in policy's name."""
    if not isinstance(policies, Mapping) or (len(policies) > 1 and is_by_name(policies, problem)):
        if is_riccati(policies):
            return {"riccati": policies}
        return {policies if isinstance(policies, str) else "policy": policies}
    if not policies:
        raise MfgymError(
            "policies is empty: expected a policy, or {name: policy} with one or more."
        )
    return {str(name): policy for name, policy in policies.items()}


def is_riccati(policy: Any) -> bool:
    """Whether this is the Riccati policy itself. A subclass may act otherwise."""
    return type(policy) is RiccatiPolicy or (isinstance(policy, str) and policy == "riccati")


def riccati_name(proved: bool) -> str:
    """The Riccati policy is called optimal only where that is proved."""
    return "optimal (Riccati)" if proved else "baseline (Riccati)"


def bound_name(proved: bool) -> str:
    """What regret is measured from."""
    return "optimal cost" if proved else "lower bound"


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


REAL_SHARE = 0.1  # of the regret, from which a cause is named
MAIN_STRETCH = 0.5  # the same, for a run of steps
# A wrong Kz moves the mean path too. It takes the blame if its repair leaves this share or less.
LEFT_BY_KZ = 0.2
PROPORTIONAL = 0.8  # the share of a gain's error that a single factor must describe


def causes(score: Score, problem: Problem, fit: GainFit | None) -> list[str]:
    """The parts of the regret, largest first, each with its cause; then when and who."""
    if not 0 < score.regret < math.inf:
        return []
    parts = [
        (score.individual / score.regret, "individual", _individual(score, problem, fit)),
        (score.collective / score.regret, "collective", _collective(score, fit)),
    ]
    findings = []
    for share, name, reasons in sorted(parts, key=lambda part: -part[0]):
        if share >= REAL_SHARE:
            findings += [f"{percent(share)} of the regret is {name}: {next(reasons)}.", *reasons]
    # With a discount or a burn-in, the weights alone would make some steps stand out.
    if problem.discount == 1 and problem.finite and problem.steps >= 10:
        findings += _worst_stretch(score.by_step.sum(axis=1) / score.regret)
    if problem.n_types > 1:
        name, regret = max(score.by_type.items(), key=lambda item: item[1])
        findings.append(f"Type {name} adds the most: {percent(regret / score.regret)} of it.")
    return findings


def _individual(score: Score, problem: Problem, fit: GainFit | None) -> Iterator[str]:
    yield "the agents' actions differ from their mean in the wrong way"
    if fit is None:
        return
    share, minor = (
        score.individual / score.regret,
        [agent_type.n_agents > 1 for agent_type in problem.types],
    )
    if (by_gain := share * fit.Kx_share) >= REAL_SHARE:
        gains = fit.fitted.Kx[:, minor], fit.optimal.Kx[:, minor]
        reaction = _reaction("an agent's difference from the mean", *gains)
        yield f"The gain Kx is wrong ({percent(by_gain)} of the regret). {reaction}"
    if (rest := share - by_gain) >= REAL_SHARE:
        estimates = "estimate their states poorly, " if problem.noisy else ""
        yield (
            f"{percent(rest)} of the regret fits no linear law: agents {estimates}act at "
            "random, differ from one another, or follow a curved law or one with memory."
        )


def _collective(score: Score, fit: GainFit | None) -> Iterator[str]:
    yield "taken together, the agents push too much, too little or the wrong way"
    path, feedback = score.mean_path / score.regret, score.mean_feedback / score.regret
    by_gain = 0.0 if fit is None else feedback * fit.Kz_share
    rest = feedback - by_gain
    wrong_path = f"The mean follows a wrong path ({percent(path)} of the regret)."
    small = LEFT_BY_KZ * score.mean_path
    if fit is None or (fit.k_noise > small and fit.k_regret < 2 * fit.k_noise):
        wrong_path += (
            " A better constant would remove that part, but these episodes do not show whether "
            "the fault began in k or in Kz."
        )
    elif fit.k_regret <= small:
        by_gain += path - fit.k_regret / score.regret
    else:
        wrong_path += " The action's constant k is wrong: a better one would remove that part."
    if path >= REAL_SHARE:
        yield wrong_path
    if fit is not None and by_gain >= REAL_SHARE:
        reaction = _reaction("the mean", fit.fitted.Kz, fit.optimal.Kz)
        yield f"The feedback gain Kz is wrong ({percent(by_gain)} of the regret). {reaction}"
    if rest >= REAL_SHARE:
        why = "" if fit is None else ", in a way that no linear law explains"
        yield f"The mean action varies wrongly about its path ({percent(rest)} of the regret){why}."


def _reaction(subject: str, fitted: Array, optimal: Array) -> str:
    """The multiple of the Riccati gains that best matches the fitted ones, at the median step."""
    fitted, optimal = np.broadcast_arrays(fitted, optimal)
    steps = zip(fitted, optimal, strict=True)
    ratios = [np.vdot(f, o) / np.vdot(o, o) for f, o in steps if np.vdot(o, o) > 0]
    strength = float(np.median(ratios)) if ratios else 1.0
    left, error = (np.median([np.sum(e**2) for e in fitted - s * optimal]) for s in (strength, 1))
    if left > (1 - PROPORTIONAL) * error:
        return f"It reacts to {subject} in another pattern than the Riccati policy."
    if abs(strength) < 0.05:
        return f"It hardly reacts to {subject}, unlike the Riccati policy."
    if strength < 0:
        return f"It reacts to {subject} in the wrong direction."
    return (
        f"It reacts too {'weakly' if strength < 1 else 'strongly'} to {subject}: about "
        f"{percent(strength)} of the Riccati policy's response."
    )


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
