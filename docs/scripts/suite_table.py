"""Print the table of levels in docs/suite.md: `python docs/scripts/suite_table.py`."""

from mfgym.io import percent
from mfgym.suite import ABILITIES, LEVELS
from mfgym.suite.scorecard.outcomes import published


def regret(fraction: float) -> str:
    return percent(fraction) if fraction < 1e3 else f"{fraction:.0e} times"


def table() -> str:
    lines = [
        "| ability | what rises | levels | the handicap | its regret |",
        "|---|---|---|---|---|",
    ]
    for ability in ABILITIES:
        levels = [level for level in LEVELS.values() if level.ability is ability]
        first = levels[0].handicap
        marks = "†" * first.proved_best + " (sampled)" * (not first.exact)
        cells = [
            f"**{ability.name}.** {ability.question}",
            ability.varies,
            ", ".join(map(str, ability.settings)),
            ability.lacking + marks,
            ", ".join(regret(published().handicaps[level.name]) for level in levels),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
