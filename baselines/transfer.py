"""Train on 30 heaters and score at other sizes: `python baselines/transfer.py`."""

import tempfile
from pathlib import Path

import mfgym
from mfgym.training import train

PAGE = Path(__file__).with_suffix(".md")
SIZES = (3, 30, 300, 3000)
HEADER = """\
# One policy at other population sizes

The recipe `ppo` trained on SpaceHeaters, with its 30 agents and seed 0. Its last policy was then
scored in teams of other sizes, on 100 episodes each.
`python baselines/transfer.py` remakes this page.

"""


def table(scores: dict[int, mfgym.Score]) -> str:
    lines = ["| agents | optimal cost | regret | 95% interval |", "|--:|--:|--:|--:|"]
    for n, score in scores.items():
        low, high = (end / score.lower_bound for end in score.regret_ci)
        regret = f"{score.relative_regret:.2%} | {low:.2%} to {high:.2%}"
        lines.append(f"| {n:,} | {score.lower_bound:.2f} | {regret} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = train("SpaceHeaters", folder, algo="ppo", seed=0)
    scores = mfgym.sweep_population(run.policy, "SpaceHeaters", SIZES, episodes=100)
    PAGE.write_text(HEADER + table(scores), encoding="utf-8")


if __name__ == "__main__":
    main()
