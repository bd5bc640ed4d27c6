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
from mfgym.benchmark.trainers import MIXED, are_mixed
from mfgym.io import FORMAT_VERSIONS, for_markdown, for_spreadsheet, percent

Row = dict[str, Any]


def summarise(results: Sequence[Result]) -> list[Row]:
    """One row for each task and learner. Regrets are fractions of the lower bound.

    A diverged seed counts as infinite regret, and a statistic that it makes infinite is None.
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


def as_markdown(rows: Sequence[Row]) -> str:
    header = ["task", "learner", "seeds", "median regret", "mean (95% interval)", "worst"]
    header += ["diverged", "failed", "team steps", "agent steps", "CPU s"]
    caveats = [_caveats(row) for row in rows]
    if any(caveats):
        header.append("caveats")
    lines = [header, ["---"] * len(header)]
    for row, caveat in zip(rows, caveats, strict=True):
        missing = "diverged" if row["diverged"] else "n/a"
        shown = {
            key: missing if row[key] is None else percent(row[key], 3)
            for key in ("median", "mean", "ci_low", "ci_high", "worst")
        }
        interval = "" if row["ci_low"] is None else " ({ci_low} to {ci_high})".format(**shown)
        counts = [
            "n/a" if row[key] is None else f"{row[key]:,.0f}"
            for key in ("diverged", "failed", "team_steps", "agent_steps", "cpu_seconds")
        ]
        labels = [for_markdown(str(row[key])) for key in ("task", "learner", "seeds")]
        regrets = [shown["median"], shown["mean"] + interval, shown["worst"]]
        line = labels + regrets + counts
        if any(caveats):
            line.append(for_markdown(caveat))
        lines.append(line)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _row(task: str, learner: str, group: Sequence[Result]) -> Row:
    finished = [result for result in group if result["error"] is None]
    scores = [result["score"] for result in finished]
    regrets = [_relative_regret(score) for score in scores]
    ends = [result["curve"][-1] for result in finished if result.get("curve")]
    notes = {note for score in scores for note in score.get("notes", ())}
    if are_mixed(finished):
        notes.add(MIXED)
    low, high = _interval(regrets)
    figures = {
        "median": median(regrets) if regrets else math.nan,
        "mean": fmean(regrets) if regrets else math.nan,
        "ci_low": low,
        "ci_high": high,
        "worst": max(regrets, default=math.nan),
        "team_steps": max((end["team_steps"] for end in ends), default=math.nan),
        "agent_steps": max((end["agent_steps"] for end in ends), default=math.nan),
        "cpu_seconds": max((result["cpu_seconds"] for result in finished), default=math.nan),
    }
    return {
        "task": task,
        "learner": learner,
        "seeds": len(group),
        "failed": len(group) - len(finished),
        "diverged": sum(score["diverged"] > 0 for score in scores),
        **{key: finite_or_none(value) for key, value in figures.items()},
        "unsettled": sum(not (score.get("settled", True) or score["diverged"]) for score in scores),
        # Results of the first release have neither of the next two keys.
        "centralised": sum(bool(score.get("centralised")) for score in scores),
        "notes": "; ".join(sorted(notes)),
    }


def _relative_regret(score: Result) -> float:
    if score["diverged"]:
        return math.inf
    # None without divergence means a lower bound of zero, of which no fraction exists.
    return math.nan if score["relative_regret"] is None else score["relative_regret"]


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
