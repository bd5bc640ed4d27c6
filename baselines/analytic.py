"""Remake analytic.json and the first table of README.md: the analytic policies' costs.

Run: python baselines/analytic.py
"""

import json
from pathlib import Path
from typing import Final, TypedDict

from mfgym.control import solve
from mfgym.control.linear import linear_cost, zero_policy_cost
from mfgym.control.selfish import selfish_gains
from mfgym.io import percent
from mfgym.problem import TASKS, load
from mfgym.scoring import score

FOLDER = Path(__file__).parent
EPISODES = 2000  # for the selfish policy under noisy observation
SEED = 0
POLICIES: Final = ("team", "riccati", "selfish", "zero")
HEADER = f"""\
## Analytic policies

The expected cost of each policy and, in brackets, how far it lies above the team's lower bound.
Costs are exact, except those with a 95% interval, which come from {EPISODES:,} episodes with
seed {SEED}. With full observation the bound is the optimum, and the first two policies are one.

| task | team lower bound | team | Riccati | selfish | zero |
|---|--:|--:|--:|--:|--:|
"""


class PolicyCost(TypedDict):
    cost: float
    cost_ci: list[float] | None  # the 95% interval, or None where the cost is exact
    relative_regret: float
    relative_team_regret: float


class TaskCosts(TypedDict):
    lower_bound: float
    team_lower_bound: float
    team: PolicyCost
    riccati: PolicyCost
    selfish: PolicyCost
    zero: PolicyCost


def measure(task: str) -> TaskCosts:
    problem = load(task)
    solution = solve(problem)

    def entry(cost: float, cost_ci: list[float] | None = None) -> PolicyCost:
        return {
            "cost": cost,
            "cost_ci": cost_ci,
            "relative_regret": cost / solution.lower_bound - 1,
            "relative_team_regret": cost / solution.team_lower_bound - 1,
        }

    if problem.noisy:
        result = score("selfish", problem, episodes=EPISODES, seed=SEED)
        selfish = entry(result.cost, [solution.lower_bound + end for end in result.regret_ci])
    else:
        selfish = entry(linear_cost(problem, selfish_gains(problem)))
    return {
        "lower_bound": solution.lower_bound,
        "team_lower_bound": solution.team_lower_bound,
        "team": entry(solution.team_cost),
        "riccati": entry(solution.baseline_cost),
        "selfish": selfish,
        "zero": entry(zero_policy_cost(problem)),
    }


def cell(entry: PolicyCost) -> str:
    cost = f"{entry['cost']:,.3f}"
    if entry["cost_ci"]:
        low, high = entry["cost_ci"]
        cost += f" ± {(high - low) / 2:.2f}"
    return f"{cost} ({percent(entry['relative_team_regret'], 3)})"


def section(tasks: dict[str, TaskCosts]) -> str:
    text = HEADER
    for task, costs in tasks.items():
        cells = [task, f"{costs['team_lower_bound']:,.3f}"]
        for policy in POLICIES:
            cells.append(cell(costs[policy]))
        text += f"| {' | '.join(cells)} |\n"
    return text


def main() -> None:
    tasks = {task: measure(task) for task in TASKS}
    record = {"format_version": 1, "episodes": EPISODES, "seed": SEED, "tasks": tasks}
    (FOLDER / "analytic.json").write_text(json.dumps(record, indent=1, allow_nan=False) + "\n")

    new_section = section(tasks)
    page = FOLDER / "README.md"
    title, _old_section, *later_sections = page.read_text(encoding="utf-8").split("\n## ")
    page.write_text("\n## ".join([f"{title}\n{new_section}", *later_sections]), encoding="utf-8")
    print(new_section)


if __name__ == "__main__":
    main()
