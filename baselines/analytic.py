"""Remake analytic.json and the first table of README.md: the analytic policies' costs.

Run: python baselines/analytic.py
"""

import json
from pathlib import Path

from mfgym.control import solve
from mfgym.control.linear import linear_cost, zero_policy_cost
from mfgym.control.selfish import selfish_gains
from mfgym.io import percent
from mfgym.problem import TASKS, load
from mfgym.scoring import score

EPISODES, SEED = 2000, 0  # for the selfish policy under noisy observation
POLICIES = ("riccati", "selfish", "zero")
HEADER = f"""\
## Analytic policies

The expected cost of each policy and, in brackets, how far it lies above the lower bound.
Costs are exact, except those with a 95% interval, which come from {EPISODES:,} episodes with
seed {SEED}. The lower bound is the optimum on every task with full observation.

| task | lower bound | Riccati | selfish | zero |
|---|--:|--:|--:|--:|
"""


def measure(task: str) -> dict:
    """One task's lower bound, and each policy's cost; `cost_ci` is None where that is exact."""
    problem = load(task)
    solution = solve(problem)

    def entry(cost: float, cost_ci: list[float] | None = None) -> dict:
        return {
            "cost": cost,
            "cost_ci": cost_ci,
            "relative_regret": cost / solution.lower_bound - 1,
        }

    if problem.noisy:
        result = score("selfish", problem, episodes=EPISODES, seed=SEED)
        selfish = entry(result.cost, [solution.lower_bound + end for end in result.regret_ci])
    else:
        selfish = entry(linear_cost(problem, selfish_gains(problem)))
    return {
        "lower_bound": solution.lower_bound,
        "riccati": entry(solution.baseline_cost),
        "selfish": selfish,
        "zero": entry(zero_policy_cost(problem)),
    }


def cell(entry: dict) -> str:
    interval = entry["cost_ci"]
    error = f" ± {(interval[1] - interval[0]) / 2:.2f}" if interval else ""
    return f"{entry['cost']:,.3f}{error} ({percent(entry['relative_regret'], 3)})"


if __name__ == "__main__":
    tasks = {task: measure(task) for task in TASKS}
    table = HEADER + "".join(
        f"| {task} | {row['lower_bound']:,.3f} | {' | '.join(cell(row[p]) for p in POLICIES)} |\n"
        for task, row in tasks.items()
    )
    record = {"format_version": 1, "episodes": EPISODES, "seed": SEED, "tasks": tasks}
    here = Path(__file__)
    here.with_suffix(".json").write_text(json.dumps(record, indent=1, allow_nan=False) + "\n")
    page = here.with_name("README.md")
    title, _, *later_sections = page.read_text(encoding="utf-8").split("\n## ")
    page.write_text("\n## ".join([f"{title}\n{table}", *later_sections]), encoding="utf-8")
    print(table)
