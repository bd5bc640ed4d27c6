"""Regret by step and type, across population sizes and during training, and fitted gains."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullLocator

from mfgym.envs.drawing import (
    COLLECTIVE,
    INDIVIDUAL,
    INK,
    colour,
    drawable,
    legend_below,
    note,
    panel_grid,
)
from mfgym.errors import MfgymError
from mfgym.io import for_figure, number
from mfgym.plots.verdict import best_known_policy
from mfgym.problem import Array, Problem, ProblemLike, load
from mfgym.scoring import GainFit, Score
from mfgym.scoring.result import CURVE_KEYS, TEAM_CURVE_KEYS, Headline

PARTS = (("individual", INDIVIDUAL), ("collective", COLLECTIVE))
GREY = "#888888"
CENTRAL_REGRET = "central regret, from a controller that sees more than any agent"

MAX_ENTRIES = 4  # drawn of each gain
ROUNDING = 1e-6  # relative to the largest gain
GAIN_TITLES = {
    "Kx": "Kx: response to own deviation",
    "Kz": "Kz: response to the mean-field",
    "k": "k: action bias",
}


def plot_breakdown(score: Score) -> Figure:
    """Regret at each step in its two parts, beside the totals by part and by type.

    Returns a `Figure` of `score`, a result of `mfgym.score`.

    >>> figure = plot_breakdown(mfgym.score("zero", "Coupled", episodes=10))
    """
    figure, ((steps, totals),) = panel_grid([2.6], 2, width=4.8)
    steps.get_gridspec().set_width_ratios([2.2, 1])
    for (name, shade), part in zip(PARTS, drawable(score.by_step).T, strict=True):
        steps.stairs(part, baseline=None, color=shade, linewidth=2, label=name)
    steps.set(xlabel="step", ylabel=f"{score.central.name} added", title="By step")
    steps.set_xlim(0, len(score.by_step))
    _, top = steps.get_ylim()
    steps.set_ylim(bottom=-0.02 * top)  # so that a part of 0 shows above the axis
    if score.diverged:
        steps.set_title(f"By step: {score.diverged} of {score.episodes} episodes diverged")

    bars = []
    if score.judged_as_team and np.isfinite(score.regret):
        bars.append(("team regret", score.team_regret, INK))
        bars.append(("no team\ncan avoid", score.regret - score.team_regret, GREY))
    bars.append(("individual", score.individual, INDIVIDUAL))
    if np.isfinite(score.mean_path):
        bars.append(("collective:\nmean path", score.mean_path, COLLECTIVE))
        bars.append(("collective:\nfeedback", score.mean_feedback, COLLECTIVE))
    else:
        bars.append(("collective", score.collective, COLLECTIVE))
    if len(score.by_type) > 1:
        bars += [(f"type {name}", value, GREY) for name, value in score.by_type.items()]
    names, values, shades = zip(*bars, strict=True)
    drawn = totals.barh(range(len(bars)), np.nan_to_num(drawable(values)), 0.6, color=shades)
    negligible = 1e-12 * score.regret
    labels = ["≈ 0" if abs(value) < negligible < np.inf else number(value) for value in values]
    totals.bar_label(drawn, labels, padding=3)
    totals.set_yticks(range(len(bars)), [for_figure(name) for name in names], fontsize="small")
    totals.margins(x=0.35)
    totals.invert_yaxis()
    totals.grid(False)
    totals.set(xticks=[], title="In total")  # each bar has its number
    totals.spines["bottom"].set_visible(False)
    legend_below(figure)
    return figure


def plot_population(sweeps: Mapping[int, Score] | Mapping[str, Mapping[int, Score]]) -> Figure:
    """Regret against the number of agents, with 95% intervals.

    Returns a `Figure` of `sweeps`: a result of `sweep_population`, or `{name: result}`.

    >>> figure = plot_population(mfgym.sweep_population("zero", "Coupled", [2, 20]))
    """
    named: Mapping[Any, Any] = sweeps
    if any(isinstance(value, Score) for value in sweeps.values()):
        named = {"policy": sweeps}
    if not named or not all(named.values()):
        raise MfgymError("sweeps is empty: expected the result of sweep_population.")
    scores = {n: score for sweep in named.values() for n, score in sweep.items()}
    # One axis holds one regret: the team's, unless some policy cannot be judged by it.
    every = [score for sweep in named.values() for score in sweep.values()]
    differing = [score for score in every if score.team_lower_bound > score.lower_bound]
    as_team = bool(differing) and all(score.judged_as_team for score in differing)

    def shown(score: Score) -> Headline:
        return score.team if as_team else score.central

    relative = all(shown(score).bound > 0 for score in scores.values())
    units = {n: shown(score).bound / 100 if relative else 1.0 for n, score in scores.items()}

    figure, ((axes,),) = panel_grid([3.0], 1, width=9.6)
    notes = []
    drawn = []
    for i, (name, sweep) in enumerate(named.items()):
        sizes = sorted(sweep)
        regret, low, high = drawable(
            [np.r_[shown(sweep[n]).regret, shown(sweep[n]).interval] / units[n] for n in sizes]
        ).T
        # A leading space keeps matplotlib from hiding a name that starts with an underscore.
        axes.plot(sizes, regret, "o-", color=colour(i), label=for_figure(f" {name}"))
        axes.vlines(sizes, low, high, color=colour(i))
        drawn.append(regret)
        for label in ("DIVERGED", "NOT SETTLED", "CENTRALISED"):
            if flagged := [str(n) for n in sizes if label in dict(sweep[n].caveats)]:
                notes.append(for_figure(f"{name} {label.lower()} at n = {', '.join(flagged)}"))
    sizes = sorted(scores)
    least_known = min(scores.values(), key=lambda score: shown(score).proved)
    if not shown(least_known).proved:
        costs = [best_known_policy(scores[n])[1] for n in sizes]
        bounds = [shown(scores[n]).bound for n in sizes]
        gap = drawable(np.subtract(costs, bounds) / [units[n] for n in sizes])
        is_better = any(score.team_cost < score.baseline_cost for score in scores.values())
        name = 'the policy "team"' if is_better else "baseline (Riccati)"
        how = "rounded" if any(score.action_levels for score in scores.values()) else "exact"
        axes.plot(sizes, gap, "--", color=INK, label=f"{name}, {how}")
        drawn.append(gap)
    axes.set_xlim(sizes[0] / 1.3, sizes[-1] * 1.3)
    axes.set_xscale("log")
    axes.set_xticks(sizes, [f"{n:,}" for n in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    _scale_regret(axes, np.concatenate(drawn))
    axis = shown(least_known)
    unit = f"\n(% of the {axis.bound_name})" if relative else ""
    axes.set(xlabel="number of agents", ylabel=f"{axis.name}{unit}")
    note(axes, notes)
    legend_below(figure)
    return figure


def plot_learning_curve(curve: Sequence[Mapping[str, Any]]) -> Figure:
    """Regret and its two parts against training steps.

    Returns a `Figure` of `curve`, which a `Run` and a `RegretCallback` have.

    >>> figure = plot_learning_curve(load_run("runs/heaters").curve)  # doctest: +SKIP
    """
    if not curve:
        raise MfgymError("curve is empty: the run had no evaluation yet, or lost its curve.json.")
    as_team = all("team_regret" in point for point in curve)
    columns = {
        # A stored curve is strict JSON, where None stands for a value that is not finite.
        key: drawable([np.nan if point[key] is None else point[key] for point in curve])
        for key in ("team_steps", *CURVE_KEYS, *(TEAM_CURVE_KEYS if as_team else ()))
    }
    steps, regret = columns["team_steps"], columns["regret"]
    ratios = (columns["relative_regret"] / np.where(regret > 0, regret, np.nan))[regret > 0]
    relative = np.isfinite(ratios).any()
    factor = 100 * np.nanmedian(ratios) if relative else 1.0

    figure, ((axes,),) = panel_grid([3.2], 1, width=7.0)
    if as_team:
        name = "team regret"
        main = 100 * columns["relative_team_regret"] if relative else columns["team_regret"]
        others = [(CENTRAL_REGRET, factor * regret, GREY)]
    else:
        name, main = "regret", factor * regret
        others = [(f"{part} part", factor * columns[part], shade) for part, shade in PARTS]
    axes.plot(steps, main, ".-", color=INK, linewidth=2, label=name, zorder=3)
    for label, values, shade in others:
        axes.plot(steps, values, color=shade, label=label)
    _scale_regret(axes, np.concatenate([main, *(values for _, values, _ in others)]))
    if len(steps) > 2 and steps[-1] > 20 * steps[1] > 0:  # most of the fall comes early
        axes.set_xscale("symlog", linthresh=steps[1], linscale=0.3)
        decades = 10.0 ** np.arange(np.ceil(np.log10(steps[1])), np.log10(1.2 * steps[-1]))
        axes.set(xticks=[0, *decades], xlim=(0, 1.2 * steps[-1]))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(xlabel="team steps", ylabel=f"{name} (% of the lower bound)" if relative else name)
    if missing := int(np.isnan(regret).sum()):
        note(axes, [f"regret too large to draw at {missing} of {len(regret)} evaluations"])
    legend_below(figure)
    return figure


def plot_gains(fit: GainFit, problem: ProblemLike | None = None) -> Figure:
    """Fitted gains (solid) and Riccati gains (dashed) in u_i = Kx (x_i - z) + Kz z + k.

    fit:     a result of `fit_gains`.
    problem: supplies labels in place of indices. A major agent's Kx, which multiplies zero, is then
             left out.

    Returns a `Figure` with the four largest entries of each gain.

    >>> figure = plot_gains(mfgym.fit_gains("selfish", "Coupled", episodes=10), "Coupled")
    """
    problem = None if problem is None else load(problem)
    largest = max(np.abs(gain).max() for gain in fit.optimal.arrays)
    figure, (panels,) = panel_grid([3.2], len(GAIN_TITLES), width=3.2)
    for axes, (name, title) in zip(panels, GAIN_TITLES.items(), strict=True):
        fitted, optimal = np.broadcast_arrays(getattr(fit.fitted, name), getattr(fit.optimal, name))
        size = np.abs(optimal).mean(axis=0) + np.abs(fitted).mean(axis=0)
        entries = list(np.ndindex(size.shape))
        if problem is not None and name == "Kx":
            entries = [entry for entry in entries if problem.types[entry[0]].n_agents > 1]
        entries.sort(key=lambda entry: -size[entry])
        shown = sorted(entries[:MAX_ENTRIES])
        for i, entry in enumerate(shown):
            label = for_figure(_entry_label(name, entry, size.shape, problem))
            # Earlier entries are wider, so that equal ones do not hide each other.
            width = 1.2 + 0.7 * (len(shown) - 1 - i)
            axes.plot(_line(fitted[:, *entry]), color=colour(i), linewidth=width, label=label)
            dashes = (0, (6 / width, 4 / width))
            axes.plot(_line(optimal[:, *entry]), color=colour(i), linewidth=width, linestyle=dashes)
        if len(shown) < len(entries):
            title += f"\n({len(shown)} largest of {len(entries)} entries)"
        axes.set_title(title, fontsize="medium")
        axes.axhline(0, color=INK, linewidth=0.5)
        if size.max() < ROUNDING * largest:
            axes.set_ylim(-largest, largest)  # or rounding error would fill the panel
        if len(fitted) > 1:
            axes.set_xlabel("step")
        else:
            axes.set(xticks=[], xlabel="all steps")
        if shown:
            axes.legend(
                loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False, fontsize="small"
            )
    figure.suptitle(f"Solid: fitted to the policy (R² = {fit.r_squared:.3f}). Dashed: Riccati.")
    return figure


def _scale_regret(axes: Axes, values: Array) -> None:
    """A logarithmic axis where the regrets span decades, else a linear one from zero.

    Sampling error can take a team's regret below zero, and the axis is then linear about zero.
    """
    # Below this an optimal policy's rounding error would stretch the axis over empty decades.
    visible = values[values > 1e-8]
    bottom = 1.5 * values[values < -1e-8].min(initial=0.0)
    if len(visible) and visible.max() > 20 * visible.min():
        if bottom:
            axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(-bottom)))
        else:
            axes.set_yscale("log")
        axes.set_ylim(bottom or visible.min() / 2, visible.max() * 2)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    else:
        axes.set_ylim(bottom, 1.3 * visible.max() if len(visible) else 1)


def _line(gain: Array) -> Array:
    """A constant gain is one point, which a line would not show: give it two."""
    return np.resize(gain, max(len(gain), 2))


def _entry_label(
    name: str, entry: tuple[int, ...], shape: tuple[int, ...], problem: Problem | None
) -> str:
    if problem is None:
        indices = entry[1:] if name == "Kx" and shape[0] == 1 else entry
        return f"{name}[{', '.join(map(str, indices))}]"
    if name == "Kx":
        k, action, state = entry
        entry = (k * problem.du + action, k * problem.dx + state)
    label = _component(problem, problem.action_labels, entry[0])
    if name != "k":
        label += f" ← {_component(problem, problem.state_labels, entry[1])}"
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    return f" {label}"


def _component(problem: Problem, labels: tuple[str, ...], stacked: int) -> str:
    """The name, without units, of a component of the stacked type means or mean actions."""
    k, index = divmod(stacked, len(labels))
    label = labels[index].split(" (")[0]
    if problem.n_types == 1:
        return label
    return f"{problem.types[k].name} {label}" if len(labels) > 1 else problem.types[k].name
