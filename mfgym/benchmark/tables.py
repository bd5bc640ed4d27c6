"""A sweep's results, summarised over seeds, as rows, as CSV and as Markdown."""

import csv
import io
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import fmean, median, stdev
from typing import Any

from scipy import stats

from mfgym.benchmark.jobs import Result
from mfgym.benchmark.versions import MIXED, are_mixed
from mfgym.io import FORMAT_VERSIONS, for_markdown, for_spreadsheet, percent
from mfgym.policies.trial import SKIPPED_RESET
from mfgym.scoring.episodes import ASSUMED_UNITS
from mfgym.scoring.result import TWO_REGRETS

Row = dict[str, Any]
STATISTICS = ("median", "mean", "ci_low", "ci_high", "worst")
ASSUMED_NOTES = {
    ASSUMED_UNITS: "its policy names no units, and was played in normalized ones. If it learned "
    'in others, this regret is wrong: give it an attribute such as env_options = {"units": '
    '"neutral"}',
    SKIPPED_RESET: f"assumed of its policy: {SKIPPED_RESET}",
}


def summarise(results: Sequence[Result]) -> list[Row]:
    """One row for each task and learner. Regrets are fractions of the lower bound.

    A seed that diverged or crashed counts as infinite regret, and an infinite statistic is None.
    If every seed is `judged_as_team`, the "team_" statistics are those of the team's regret.
    """
    groups = defaultdict(list)
    for result, label in zip(results, learner_labels(results), strict=True):
        groups[result["job"]["task"], label].append(result)
    return [_row(task, learner, group) for (task, learner), group in sorted(groups.items())]


def learner_labels(results: Sequence[Result]) -> list[str]:
    """Each run's learner by name, and by kind too where a recipe and a folder share a name."""
    learners = [(result["job"]["learner"], result["job"].get("kind")) for result in results]
    kinds = Counter(name for name, _ in set(learners))
    return [name if kinds[name] == 1 else f"{name} ({kind})" for name, kind in learners]


def notes_of(result: Result) -> list[str]:
    """All that a table must say of a run: its notes, and the assumptions that its number rests on.

    Nothing in a policy shows its units. Its form and its memory are tried, and noted if in doubt.
    """
    score = result.get("score", result)  # a run that crashed has none
    assumed = [ASSUMED_NOTES[each] for each in score.get("assumed", ()) if each in ASSUMED_NOTES]
    return [*score.get("notes", ()), *assumed]


def finite_or_none(value: float) -> float | None:
    """Strict JSON has neither NaN nor infinity."""
    return value if math.isfinite(value) else None


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if rows:
        writer.writerow([*rows[0], "format_version"])
    for row in rows:
        cells = [for_spreadsheet(v) if isinstance(v, str) else v for v in row.values()]
        writer.writerow([*cells, FORMAT_VERSIONS["sweep"]])
    return text.getvalue()


def headline_statistics(row: Row) -> dict[str, float | None]:
    """Those of the regret by which the row is judged."""
    prefix = "team_" if row["judged_as_team"] else ""
    return {key: row[prefix + key] for key in STATISTICS}


def as_markdown(rows: Sequence[Row]) -> str:
    has_team_rows = any(row["judged_as_team"] for row in rows)
    caveats = [_caveats(row) for row in rows]
    header = ["task", "learner", "seeds", "median regret", "mean (95% interval)", "worst"]
    if has_team_rows:
        header.append("central median")
    header += ["diverged", "failed", "team steps", "agent steps", "CPU s"]
    if any(caveats):
        header.append("caveats")
    lines = [header, ["---"] * len(header)]
    for row, caveat in zip(rows, caveats, strict=True):
        shown = {key: _share(value, row) for key, value in headline_statistics(row).items()}
        interval = "" if row["ci_low"] is None else " ({ci_low} to {ci_high})".format(**shown)
        line = [for_markdown(str(row[key])) for key in ("task", "learner", "seeds")]
        line += [shown["median"], shown["mean"] + interval, shown["worst"]]
        if has_team_rows:
            line.append(_share(row["median"], row) if row["judged_as_team"] else "")
        line += [
            "n/a" if row[key] is None else f"{row[key]:,.0f}"
            for key in ("diverged", "failed", "team_steps", "agent_steps", "cpu_seconds")
        ]
        if any(caveats):
            line.append(for_markdown(caveat))
        lines.append(line)
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    if has_team_rows:
        table += f"\nA row with a central median leads with the team regret. {TWO_REGRETS}\n"
    return table


def _share(regret: float | None, row: Row) -> str:
    if regret is None:
        return "diverged" if row["diverged"] else "crashed" if row["failed"] else "n/a"
    return percent(regret, 3)


def _row(task: str, learner: str, group: Sequence[Result]) -> Row:
    finished = [result for result in group if result["error"] is None]
    scores = [result["score"] for result in finished]
    # Results of earlier releases have no team regret, and a row never mixes the two.
    as_team = bool(scores) and all(score.get("judged_as_team") for score in scores)
    crashed = [math.inf] * (len(group) - len(finished))  # or crashing would pay

    def over_seeds(key: str) -> dict[str, float]:
        return _statistics([_relative(score, key) for score in scores] + crashed)

    central = over_seeds("relative_regret")
    team = over_seeds("relative_team_regret") if as_team else _statistics([])
    ends = [result["curve"][-1] for result in finished if result.get("curve")]
    notes = {note for result in group for note in notes_of(result)}
    if are_mixed(group):
        notes.add(MIXED)
    if not as_team and any(score.get("judged_as_team") for score in scores):
        notes.add("this is the central regret, since not every seed has a team regret")
    figures = {
        **central,
        "team_steps": max((end["team_steps"] for end in ends), default=math.nan),
        "agent_steps": max((end["agent_steps"] for end in ends), default=math.nan),
        "cpu_seconds": max((result["cpu_seconds"] for result in finished), default=math.nan),
    }
    return {
        "task": task,
        "learner": learner,
        "seeds": len(group),
        "failed": len(crashed),
        "diverged": sum(score["diverged"] > 0 for score in scores),
        **{key: finite_or_none(value) for key, value in figures.items()},
        "unsettled": sum(not (score.get("settled", True) or score["diverged"]) for score in scores),
        # Results of the first release have neither of the next two keys.
        "centralised": sum(bool(score.get("centralised")) for score in scores),
        "notes": "; ".join(sorted(notes)),
        "judged_as_team": as_team,
        **{f"team_{key}": finite_or_none(value) for key, value in team.items()},
    }


def _relative(score: Result, key: str) -> float:
    if score["diverged"]:
        return math.inf
    # None without divergence means a lower bound of zero, of which no fraction exists.
    return math.nan if score[key] is None else score[key]


def _statistics(regrets: Sequence[float]) -> dict[str, float]:
    if not regrets:
        return dict.fromkeys(STATISTICS, math.nan)
    values = median(regrets), fmean(regrets), *_interval(regrets), max(regrets)
    return dict(zip(STATISTICS, values, strict=True))


def _interval(values: Sequence[float]) -> tuple[float, float]:
    """Student's 95% interval for the mean over seeds."""
    if len(values) < 2 or not all(map(math.isfinite, values)):
        return math.nan, math.nan
    half_width = float(stats.t.ppf(0.975, len(values) - 1)) * stdev(values) / len(values) ** 0.5
    return fmean(values) - half_width, fmean(values) + half_width


def _caveats(row: Row) -> str:
    flags = [key for key in ("unsettled", "centralised") if row[key]]
    counted = [f"{key} in {row[key]} of {row['seeds']} seeds" for key in flags]
    return "; ".join(filter(None, [*counted, row["notes"]]))
