"""Why a policy has its regret. A cause is named only if it holds a real share of that."""

import math
from collections.abc import Iterator

import numpy as np

from mfgym.output.numbers import percent
from mfgym.problem import Array, Problem
from mfgym.scoring import GainFit, Score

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
