"""Print two tables of docs/suite.md: `python docs/scripts/suite_table.py`."""

from mfgym.io import percent
from mfgym.suite import ABILITIES, LEVELS
from mfgym.suite.scorecard.published import published


def regret_text(fraction: float) -> str:
    return percent(fraction) if fraction < 1e3 else f"{fraction:.0e} times"


def levels_table() -> str:
    lines = [
        "| ability | what rises | levels | the handicap | its regret |",
        "|---|---|---|---|---|",
    ]
    for ability in ABILITIES:
        levels = [level for level in LEVELS.values() if level.ability is ability]
        handicap = levels[0].handicap
        description = ability.lacking
        if handicap.proved_best:
            description += " (proved best)"
        if not handicap.exact:
            description += " (sampled)"
        cells = [
            f"**{ability.name}.** {ability.question}",
            ability.varies,
            ", ".join(map(str, ability.settings)),
            description,
            ", ".join(regret_text(published().handicaps[level.name]) for level in levels),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def controls_table() -> str:
    lines = ["| ability | in its controls | what else its levels measure |", "|---|---|---|"]
    for ability in ABILITIES:
        assert ability.control is not None
        lines.append(f"| {ability.name} | {ability.control.where} | {ability.also_measures} |")
    return "\n".join(lines)


def tables() -> list[str]:
    return [levels_table(), controls_table()]


if __name__ == "__main__":
    print("\n\n".join(tables()))
