"""A score in plain words, and the names of policies in figures and the report."""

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

# Regret as a fraction of the lower bound.
ROUNDING = 1e-8
NEGLIGIBLE = 0.001  # up to this, no fault is named
CLOSE = 0.01
FAR = 0.1

CAUSE_SHARE = 0.1  # of the regret, from which a cause is named
STEPS_SHARE = 0.5  # the same, for a range of steps
# A wrong Kz moves the mean path too. It takes the blame if its repair leaves this share or less.
LEFT_BY_KZ = 0.2
PROPORTIONAL = 0.8  # the share of a gain's error that a single factor must describe

INDIVIDUAL = "individual: it comes from errors in how each agent's action differs from the mean"
COLLECTIVE = "collective: it comes from errors in the agents' mean action"


@dataclass(frozen=True)
class Verdict:
    grade: str  # "good", "fair" or "poor"
    headline: str
    findings: list[str]


def verdict(score: Score, problem: Problem, fit: GainFit | None = None) -> Verdict:
    """How good the policy is, and where its regret comes from."""
    result = _by_regret(score, problem, fit)
    doubt = ""
    if score.centralised:
        doubt += " It uses information that the agents do not have."
    if not score.settled and math.isfinite(score.regret):
        doubt += " This estimate has not converged."
    grade = "fair" if doubt and result.grade == "good" else result.grade
    return Verdict(grade, result.headline + doubt, result.findings + _cautions(score))


def paired_verdict(first: str, second: str, difference: float, interval: Interval) -> str:
    """Which of two policies is better, given cost(first) - cost(second) and its interval."""
    if math.isnan(difference):
        return "Both are unstable."
    low, high = interval
    if high < 0:
        return f"{first} is better."
    if low > 0:
        return f"{second} is better."
    return "These episodes do not tell them apart."


def named_policies(policies: Any, problem: Problem) -> dict[str, Any]:
    """`{name: policy}` from such a mapping, from one policy, or from a built-in policy's name."""
    if not isinstance(policies, Mapping) or (len(policies) > 1 and is_by_name(policies, problem)):
        if isinstance(policies, str):
            return {policies: policies}
        return {"riccati" if is_riccati(policies) else "policy": policies}
    if not policies:
        raise MfgymError(
            "policies is empty: expected a policy, or {name: policy} with one or more."
        )
    return {str(name): policy for name, policy in policies.items()}


def is_riccati(policy: Any) -> bool:
    """Whether this is the Riccati policy itself. A subclass may act otherwise."""
    return type(policy) is RiccatiPolicy or (isinstance(policy, str) and policy == "riccati")


def _by_regret(score: Score, problem: Problem, fit: GainFit | None) -> Verdict:
    judged = score.headline
    bound = f"the {judged.bound_name}"
    if score.diverged or not math.isfinite(score.regret):
        headline = f"Unstable: {score.diverged} of {score.episodes} episodes diverged."
        finding = "A state passed a million times its usual size. Those episodes count in full."
        return Verdict("poor", headline, [finding, *_causes(score, problem, None)])
    if score.regret <= ROUNDING * abs(score.lower_bound):
        return Verdict("good", f"Optimal: its cost equals {bound}, up to rounding.", [])

    relative = judged.relative
    if judged.regret <= 0:  # only sampling error takes a team below its bound
        grade, headline = "good", f"These episodes do not tell its cost from {bound}."
    elif math.isfinite(relative):
        if relative <= CLOSE:
            grade, distance = "good", "Close to"
        elif relative <= FAR:
            grade, distance = "fair", "Some way from"
        else:
            grade, distance = "poor", "Far from"
        goal = "optimal" if judged.proved else "the bound"
        cost = f"{percent(relative)} more than" if relative < 9 else f"{number(1 + relative)} times"
        headline = f"{distance} {goal}: it costs {cost} {bound}."
    else:
        grade, headline = "fair", f"It costs {number(judged.regret)} more than {bound}."
    findings = [f"Its expected cost is {number(score.cost)}, against {number(judged.bound)}."]
    if not judged.proved:
        findings.append(_against_best_known(score))
    if score.judged_as_team:
        findings.append(
            f"Its central regret, from a controller that sees more than any agent does, is "
            f"{number(score.regret)}. No team can avoid {number(score.regret - score.team_regret)} "
            "of that. Any shares below are of the central regret."
        )
    if score.relative_regret <= NEGLIGIBLE:
        share = score.individual / score.regret
        findings.append(
            f"Of the little regret that is left, {share:.0%} is individual and {1 - share:.0%} is "
            "collective."
        )
    elif score.optimal_cost is not None or score.regret_ci[0] > _blameless_regret(score):
        findings += _causes(score, problem, fit)
    return Verdict(grade, headline, findings)


def _blameless_regret(score: Score) -> float:
    """What the best known policy loses too is no fault of this one.

    Causes are shares of the central regret, so as much again as no team can avoid is allowed.
    """
    unavoidable = score.regret - score.headline.regret
    return best_known_policy(score)[1] - score.lower_bound + unavoidable


def best_known_policy(score: Score) -> tuple[str, float]:
    """The name and the cost of mfgym's best policy for the problem."""
    if score.team_cost < score.baseline_cost:
        return 'the policy "team"', score.team_cost
    return "the Riccati baseline", score.baseline_cost


def _against_best_known(score: Score) -> str:
    judged = score.headline
    name, cost = best_known_policy(score)
    gap = cost - judged.bound
    low, high = judged.interval
    if low > gap:
        relation = "worse than"
    elif high < gap:
        relation = "better than"
    else:
        relation = "not significantly different from"
    return (
        f"Its {judged.name} of {number(judged.regret)} is {relation} that of {name}, "
        f"{number(gap)}. The lower bound itself may be out of any policy's reach."
    )


def _cautions(score: Score) -> list[str]:
    cautions = []
    if score.saturated >= 0.001:
        cautions.append(
            f"{percent(score.saturated)} of its actions are at or beyond the edge of the action "
            "space, so clipping may be limiting the policy."
        )
    if score.assumed:
        cautions.append(f"Assumed: {'; '.join(score.assumed)}.")
    return cautions + [
        f"{label.capitalize()}: {text}." for label, text in score.caveats if label != "DIVERGED"
    ]


def _causes(score: Score, problem: Problem, fit: GainFit | None) -> list[str]:
    """The parts of the regret, largest first, each with its cause; then when and who."""
    if not 0 < score.regret < math.inf:
        return []
    parts = [
        (score.individual / score.regret, INDIVIDUAL, _individual(score, problem, fit)),
        (score.collective / score.regret, COLLECTIVE, _collective(score, fit)),
    ]
    findings = []
    for share, meaning, reasons in sorted(parts, key=lambda part: -part[0]):
        if share >= CAUSE_SHARE:
            findings += [f"{percent(share)} of the regret is {meaning}.", *reasons]
    # With a discount or a burn-in, the weights alone would make some steps stand out.
    if problem.discount == 1 and problem.finite and problem.steps >= 10:
        findings += _worst_steps(score.by_step.sum(axis=1) / score.regret)
    if problem.n_types > 1:
        name, regret = max(score.by_type.items(), key=lambda item: item[1])
        findings.append(f"Type {name} adds the most regret: {percent(regret / score.regret)}.")
    return findings


def _individual(score: Score, problem: Problem, fit: GainFit | None) -> Iterator[str]:
    if fit is None:
        return
    share = score.individual / score.regret
    by_gain = share * fit.Kx_share
    rest = share - by_gain
    if by_gain >= CAUSE_SHARE:
        minor = [agent_type.n_agents > 1 for agent_type in problem.types]
        fitted, optimal = fit.fitted.Kx[:, minor], fit.optimal.Kx[:, minor]
        reaction = _reaction("an agent's deviation from the mean state", fitted, optimal)
        yield f"The gain Kx is wrong ({percent(by_gain)} of the regret). {reaction}"
    if rest >= CAUSE_SHARE:
        estimates = "estimate their states poorly, " if problem.noisy else ""
        yield (
            f"{percent(rest)} of the regret fits no linear policy: agents may {estimates}act "
            "randomly, follow different policies, or follow one that is nonlinear or has memory."
        )


def _collective(score: Score, fit: GainFit | None) -> Iterator[str]:
    path = score.mean_path / score.regret
    feedback = score.mean_feedback / score.regret
    by_gain = 0.0 if fit is None else feedback * fit.Kz_share
    rest = feedback - by_gain
    wrong_path = f"The mean state follows the wrong path ({percent(path)} of the regret)."
    small = LEFT_BY_KZ * score.mean_path
    if fit is None or (fit.k_noise > small and fit.k_regret < 2 * fit.k_noise):
        wrong_path += (
            " A better bias in the action would remove that part, but these episodes do not show "
            "whether the cause is the bias k or the gain Kz."
        )
    elif fit.k_regret <= small:
        by_gain += path - fit.k_regret / score.regret
    else:
        wrong_path += (
            " The team's mean action is off by an amount that does not depend on the state. In a "
            "linear policy, that means that the bias k is wrong."
        )
    if path >= CAUSE_SHARE:
        yield wrong_path
    if fit is not None and by_gain >= CAUSE_SHARE:
        reaction = _reaction("the mean state", fit.fitted.Kz, fit.optimal.Kz)
        yield f"The feedback gain Kz is wrong ({percent(by_gain)} of the regret). {reaction}"
    if rest >= CAUSE_SHARE:
        why = "" if fit is None else " No linear policy explains that."
        yield f"The mean action's error varies by episode ({percent(rest)} of the regret).{why}"


def _reaction(subject: str, fitted: Array, optimal: Array) -> str:
    """The multiple of the Riccati gains that best matches the fitted ones, at the median step."""
    fitted, optimal = np.broadcast_arrays(fitted, optimal)
    steps = zip(fitted, optimal, strict=True)
    ratios = [np.vdot(f, o) / np.vdot(o, o) for f, o in steps if np.vdot(o, o) > 0]
    strength = float(np.median(ratios)) if ratios else 1.0
    error = np.median([np.sum(step**2) for step in fitted - optimal])
    unexplained = np.median([np.sum(step**2) for step in fitted - strength * optimal])
    if unexplained > (1 - PROPORTIONAL) * error:
        return f"The policy reacts to {subject} in a different pattern from the Riccati policy."
    if abs(strength) < 0.05:
        return f"The policy hardly reacts to {subject}, unlike the Riccati policy."
    if strength < 0:
        return f"The policy reacts to {subject} in the wrong direction."
    return (
        f"The policy reacts too {'weakly' if strength < 1 else 'strongly'} to {subject}: about "
        f"{percent(strength)} of the Riccati policy's response."
    )


def _worst_steps(shares: Array) -> list[str]:
    """The shortest range of steps, up to a fifth of the episode, with half the regret or more."""
    total = np.cumsum([0, *shares])
    for length in range(1, len(shares) // 5 + 1):
        sums = total[length:] - total[:-length]
        first = int(sums.argmax())
        if sums[first] >= STEPS_SHARE:
            where = f"step {first}" if length == 1 else f"steps {first} to {first + length - 1}"
            if first + length == len(shares):
                where += ", at the very end of the episode"
            return [f"{percent(sums[first])} of the regret arises in {where}."]
    return []
