"""The gains that a policy implies, beside the Riccati gains."""

import numpy as np
from matplotlib.figure import Figure

from mfgym.drawing.style import INK, colour, panel_grid
from mfgym.output.escaping import for_figure
from mfgym.problem import Array, Problem, ProblemLike, load
from mfgym.scoring import GainFit

MOST_ENTRIES = 4
ROUNDING = 1e-6
TITLES = {
    "Kx": "Kx: response to own deviation",
    "Kz": "Kz: response to the mean-field",
    "k": "k: constant action",
}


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
    figure, (panels,) = panel_grid([3.2], len(TITLES), width=3.2)
    for axes, (name, title) in zip(panels, TITLES.items(), strict=True):
        fitted, optimal = np.broadcast_arrays(getattr(fit.fitted, name), getattr(fit.optimal, name))
        size = np.abs(optimal).mean(axis=0) + np.abs(fitted).mean(axis=0)
        entries = list(np.ndindex(size.shape))
        if problem is not None and name == "Kx":
            entries = [entry for entry in entries if problem.types[entry[0]].n_agents > 1]
        shown = sorted(sorted(entries, key=lambda entry: -size[entry])[:MOST_ENTRIES])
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
    return problem.types[k].name + (f" {label}" if len(labels) > 1 else "")
