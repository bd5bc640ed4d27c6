"""One self-contained HTML page that says how good each policy is, and why."""

import math
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mfgym.control import solve
from mfgym.errors import MfgymError
from mfgym.io import check_output, number, percent, write_output
from mfgym.plots.pages import Element, element, image, page, table
from mfgym.plots.scores import plot_breakdown, plot_gains, plot_learning_curve, plot_population
from mfgym.plots.trajectories import plot_trajectories
from mfgym.plots.verdict import ROUNDING, best_known_policy, named_policies, paired_verdict, verdict
from mfgym.problem import Problem, ProblemLike, load
from mfgym.scoring import Comparison, GainFit, Score, compare, fit_gains, sweep_population
from mfgym.scoring.result import TWO_REGRETS, Headline, Interval
from mfgym.scoring.studies import SIZES

# The sweep reaches 10,000 agents, where an episode is expensive and its regret hardly varies.
SWEEP_EPISODES = 10
LARGEST_POOLED = 100  # agents, for a policy of the whole team: attention needs n^2 of memory
# More columns than these two and the Riccati policy's are too narrow to read.
POLICIES_PER_FIGURE = 2
LINEAR = 0.95  # the R^2 from which fitted gains describe a policy

# A policy's fitted gains, or the reason why it has none.
Fits = Mapping[str, GainFit | str]
Options = Mapping[str, Any]


def write_report(
    policies: Any,
    problem: ProblemLike,
    out: str | PathLike[str],
    episodes: int = 100,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> Path:
    """Write one HTML page on how far policies are from the optimum, and why.

    policies: a policy, a built-in policy's name, or `{name: policy}`, which are compared in pairs.
    out:      the .html file, which has no scripts and loads no other. An existing one is
              refused without `overwrite`.
    problem, episodes, seed, options: as for `score`.

    Returns the path.

    >>> write_report("selfish", "Coupled", "report.html")  # doctest: +SKIP
    """
    path = check_output(out, (".html", ".htm"), overwrite)
    problem = load(problem)
    policies = named_policies(policies, problem)
    comparison = compare(policies, problem, episodes, seed, **options)
    play_options = {key: value for key, value in options.items() if key != "episode_steps"}
    scores = comparison.scores
    fits: dict[str, GainFit | str] = {}
    for name, policy in policies.items():
        try:
            fits[name] = fit_gains(policy, problem, episodes, seed, **play_options)
        except MfgymError as error:
            fits[name] = f"No fit ({error})"
    title = f"Policy report: {problem.name}"
    document = page(
        title,
        element("h1", title),
        element("p", _setting(problem, episodes, seed), css_class="aside"),
        *_verdicts(scores, fits, problem),
        *_pairs(comparison),
        *_trajectories(policies, problem, seed, play_options),
        *_breakdowns(scores),
        *_gains(fits, problem),
        *_learning(policies),
        *_population(policies, scores, problem, min(episodes, SWEEP_EPISODES), seed, options),
    )
    return write_output(path, document, overwrite)


def _setting(problem: Problem, episodes: int, seed: int) -> str:
    horizon = f"{problem.steps} steps" if problem.finite else "infinite horizon"
    if problem.discount < 1:
        horizon += f", discount {problem.discount:g}"
    if problem.average:
        horizon += ", average cost per step"
    observation = "noisy" if problem.noisy else "full"
    return (
        f"{problem.n_agents:,} agents, {horizon}, {observation} observation, "
        f"sharing: {problem.sharing}. Scored on {episodes} episodes with seed {seed}."
    )


def _verdicts(scores: Mapping[str, Score], fits: Fits, problem: Problem) -> Iterator[Element]:
    # If any policy is judged as a team, the page is about the team's bound.
    first = max(scores.values(), key=lambda score: score.judged_as_team)
    yield element("h2", "Verdict")
    yield element("p", f"The agents share one cost, and lower is better. {_what_is_known(first)}")
    for name, score in scores.items():
        fit = fits[name]
        result = verdict(score, problem, None if isinstance(fit, str) else fit)
        yield element(
            "div",
            element("h3", name),
            element("p", result.headline),
            element("ul", *(element("li", finding) for finding in result.findings)),
            css_class=f"verdict {result.grade}",
        )
    rows = [_score_row(name, score, first.judged_as_team) for name, score in scores.items()]
    yield table(list(rows[0]), (list(row.values()) for row in rows))
    yield element(
        "p",
        f"Cost is the {first.headline.bound_name} plus the {first.headline.name}. Sampled cost, "
        "the plain average over the episodes, is a rougher estimate of the same number and serves "
        "as a check.",
        css_class="aside",
    )


def _what_is_known(score: Score) -> str:
    judged = score.headline
    whose = "team" if score.judged_as_team else "policy"
    if judged.proved:
        known = f"The least expected cost of any {whose} is known: {judged.bound:.6g}."
    else:
        name, cost = best_known_policy(score)
        known = (
            f"The least expected cost of any {whose} is not known exactly here. It lies between a "
            f"lower bound, {judged.bound:.6g}, and the cost of {name}, {cost:.6g}."
        )
    if score.action_levels:
        known += (
            f" That policy's actions are rounded to {score.action_levels} levels, and its cost is "
            "estimated from episodes."
        )
    if score.judged_as_team:
        return f"{known} {TWO_REGRETS}"
    return f"{known} A policy's regret is how much it costs above the {judged.bound_name}."


def _score_row(name: str, score: Score, with_team_regret: bool) -> dict[str, str]:
    row = {"policy": name}
    if with_team_regret:
        cells = _regret_cells(score.team)
        row |= cells if score.judged_as_team else dict.fromkeys(cells, "–")
    return row | {
        **_regret_cells(score.central),
        "cost": number(score.cost),
        "sampled cost (95% CI)": _estimate(score.sampled_cost, score.sampled_cost_ci),
        "diverged": f"{score.diverged} of {score.episodes}",
        "acts for": "each agent" if score.acts_for == "agent" else "the team",
    }


def _regret_cells(shown: Headline) -> dict[str, str]:
    relative = percent(shown.relative) if math.isfinite(shown.relative) else "–"
    return {
        f"{shown.name} (95% CI)": _estimate(shown.regret, shown.interval),
        f"relative {shown.name}": relative,
    }


def _pairs(comparison: Comparison) -> Iterator[Element]:
    if not comparison.differences:
        return
    yield element("h2", "Which is better")
    yield element("p", "All policies ran on the same noise, so the comparisons are paired.")
    yield table(
        ["first", "second", "first's cost minus second's (95% CI)", "conclusion"],
        (
            [
                *pair,
                _estimate(*difference),
                paired_verdict(*pair, *difference) + _caveat_labels(pair, comparison.scores),
            ]
            for pair, difference in comparison.differences.items()
        ),
    )


def _trajectories(
    policies: Mapping[str, Any], problem: Problem, seed: int, options: Options
) -> Iterator[Element]:
    yield element("h2", "What the agents do")
    yield element(
        "p",
        "One episode, with the same noise in every column. Thin lines are agents, and thick ones "
        "their mean, the mean-field. The last column is the model-based Riccati policy. Since "
        "actions have a cost too, even the best policy need not reach a reference.",
    )
    items = list(policies.items())
    for first in range(0, len(items), POLICIES_PER_FIGURE):
        group = dict(items[first : first + POLICIES_PER_FIGURE])
        figure = plot_trajectories(group, problem, seed, **options)
        yield image(figure, f"Trajectories of {', '.join(group)}")


def _breakdowns(scores: Mapping[str, Score]) -> Iterator[Element]:
    yield element("h2", "Where the regret comes from")
    yield element(
        "p",
        "Regret is the sum of two parts. The individual part comes from errors in how each agent's "
        "action differs from the mean action. The collective part comes from errors in the mean "
        "action itself: its expected error puts the mean state on the wrong path (mean path), and "
        "the rest varies between episodes (feedback).",
    )
    for name, score in scores.items():
        yield element("h3", name)
        if score.regret <= ROUNDING * abs(score.lower_bound):
            yield element("p", "It has no regret beyond rounding.", css_class="aside")
        else:
            yield image(plot_breakdown(score), f"Regret of {name} by step and by part")


def _gains(fits: Fits, problem: Problem) -> Iterator[Element]:
    yield element("h2", "How strongly it reacts")
    yield element(
        "p",
        "The Riccati policy is linear: action = Kx (own state − mean state) + Kz (mean state) + k. "
        "The same form is fitted to each policy's actions. A solid line further from zero than "
        "the dashed line of its colour is an overreaction; one nearer to zero is too weak a "
        "reaction. Where the mean state varies little, errors in Kz and k can cancel.",
    )
    if solve(problem).team_law is not None:
        caution = "Here agents share too little to play those gains, and the best team's differ."
        yield element("p", caution, css_class="aside")
    for name, fit in fits.items():
        yield element("h3", name)
        if isinstance(fit, str):
            yield element("p", fit, css_class="aside")
            continue
        yield image(plot_gains(fit, problem), f"Gains fitted to {name} and the Riccati gains")
        if fit.r_squared < LINEAR:
            explained = percent(max(fit.r_squared, 0))
            caution = f"The fit explains only {explained} of the actions' variance: a rough guide."
            yield element("p", caution, css_class="aside")
        if not fit.identified:
            caution = (
                "At some steps the states did not vary in every direction. The gains along those "
                "cannot be identified, so the lines may differ there even for an optimal policy."
            )
            yield element("p", caution, css_class="aside")


def _learning(policies: Mapping[str, Any]) -> Iterator[Element]:
    """Only a policy from a training run has a learning curve."""
    curves = {name: getattr(policy, "learning_curve", None) for name, policy in policies.items()}
    if any(curves.values()):
        yield element("h2", "How it learned")
        yield element(
            "p",
            "Regret during training, on the problem that the run trained on. If the line is still "
            "falling at its end, train for longer.",
        )
    for name, curve in curves.items():
        if curve:
            yield element("h3", name)
            yield image(plot_learning_curve(curve), f"The learning curve of {name}")


def _population(
    policies: Mapping[str, Any],
    scores: Mapping[str, Score],
    problem: Problem,
    episodes: int,
    seed: int,
    options: Options,
) -> Iterator[Element]:
    yield element("h2", "With fewer or more agents")
    sweeps = {}
    skipped = []
    for name, policy in policies.items():
        sizes = None
        if scores[name].acts_for == "team":
            sizes = [n for n in SIZES if problem.n_types <= n <= LARGEST_POOLED]
        try:
            sweeps[name] = sweep_population(policy, problem, sizes, episodes, seed, **options)
        except MfgymError as error:
            skipped.append(f"{name} could not run at other sizes ({error})")
    if sweeps:
        yield element(
            "p",
            f"Each policy in teams of other sizes, without retraining: {episodes} episodes per "
            "size, with 95% confidence intervals. A flat line means that the policy generalises.",
        )
        yield image(plot_population(sweeps), "Regret against the number of agents")
    for reason in skipped:
        yield element("p", reason, css_class="aside")


def _estimate(mean: float, interval: Interval) -> str:
    low, high = interval
    if not all(map(math.isfinite, (mean, low, high))):
        return number(mean)
    return f"{number(mean)} ({number(low)} to {number(high)})"


def _caveat_labels(names: tuple[str, str], scores: Mapping[str, Score]) -> str:
    flags = [(name, label) for name in names for label, _ in scores[name].caveats]
    return "".join(f" ({name}: {label.lower()})" for name, label in flags if label != "NOTE")
