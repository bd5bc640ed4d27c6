"""The scorecard's words, which the terminal, the page and the tables share."""

import math
from collections import defaultdict
from collections.abc import Iterable

from mfgym.envs.layout import observation_in_words
from mfgym.io import percent
from mfgym.suite.ability import Ability
from mfgym.suite.levels import SUITE, level_names
from mfgym.suite.protocol import BUDGET, SOLVED
from mfgym.suite.scorecard.entries import Cell, Entry, Pair
from mfgym.suite.scorecard.findings import CLEARLY_BETTER, LEARNED, Finding, Reason
from mfgym.suite.scorecard.knockouts import SOURCE, knockouts
from mfgym.suite.scorecard.outcomes import DIVERGED_REGRET, LEAST_REGRET, Outcome
from mfgym.suite.scorecard.published import handicap_regret
from mfgym.suite.scorecard.statistics import Estimate

MEANING = (
    "Regret is the cost above the proved optimum, as a share of it. A level is solved if the "
    f"median over seeds is at most {SOLVED:.0%}. Efficiency is the optimal cost over the policy's, "
    "as the interquartile mean of a learner's runs, with a 95% interval. It depends on which of "
    f"the {len(SUITE)} levels are counted, so compare it only on the same ones."
)
FINDINGS_RULE = (
    "A learner has an ability if it solves every level of it that was run. Otherwise it is given "
    "the control of the first level that it fails: the same level with its one difficulty taken "
    f"out. It lacks the ability if its regret on the control is at most {LEARNED:.0%}, and that on "
    f"the level at least {CLEARLY_BETTER:g} times as large. Anything else is unclear, as is a "
    "failure that rests on crashes. With discrete actions, these are the regrets beyond rounding."
)
ABOUT_ADVICE = (
    "Advice is a first thing to try. It depends on the ability alone, so it stays the same once "
    "you have followed it, and it often lowers a regret without solving the level. A change for "
    "one ability can hurt another, so finish by running all levels again."
)
MARKS = {
    "*": "privileged: had extra help",
    "†": "averages the rewards on Altruism",
    "‡": "had a smaller budget",
    "§": f"discrete actions: {SOLVED:.0%} beyond rounding solves",
    "¶": "could not enter every level",
}
NOT_RUN = "not run"
NO_CHECKPOINTS = (
    "Without checkpoints, a learning curve includes exploration, and the steps to solve a level "
    "are not known. For the greedy policy's curve, call task.checkpoint(policy) after each update."
)
MARL_EVAL_CURVES = {
    "with exploration": "The curves in marl_eval.json include exploration.",
    None: "marl_eval.json holds no curves, since those of its learners are not all of one kind.",
}
OWN_PROBLEM = "This is your own problem, so it has no finding, and is in no overall figure."
HANDICAP = "built to lack the ability"
CRASHED = "Runs crashed, and count as efficiency 0. Each run's file holds its error"


def regret_text(regret: float) -> str:
    if math.isnan(regret):
        return "-"
    if regret >= DIVERGED_REGRET:
        return "diverged"
    if SOLVED < regret < SOLVED + 5e-4:  # which would be rounded to a regret that solves
        return f"{math.ceil(regret * 1e4) / 100}%"
    return "<0.01%" if regret < LEAST_REGRET else percent(regret)


def median_text(cell: Cell | None) -> str:
    if cell is None:
        return "-"
    return "crashed" if cell.crashed else regret_text(cell.regret)


def level_text(entry: Entry, level: str) -> str:
    """Its median there, if it has one."""
    return NOT_RUN if level in entry.not_run else median_text(entry.cells.get(level))


def cell_text(cell: Cell | None) -> str:
    """The median, the interval over seeds, and how many of them solve the level if some do."""
    if cell is None or not cell.has_result:
        return median_text(cell)
    low, high = map(_run_text, cell.interval_runs)
    details = [] if low == high else [f"{low} to {high}"]
    if cell.rounding:
        details.append(f"rounding {regret_text(cell.rounding.regret)}")
    if cell.is_split:
        details.append(f"{cell.solving_seeds} of {len(cell.runs)} solve")
    return f"{median_text(cell)} ({'; '.join(details)})" if details else median_text(cell)


def steps_text(cell: Cell | None) -> str:
    """The agent steps after which it stays solved."""
    steps = cell.steps_to_solve if cell else None
    if steps is None:
        return "-"
    return f"{steps / 1000:,.0f}k" if steps >= 10_000 else f"{steps:,}"


def solved_text(entry: Entry, out_of: str = " of ") -> str:
    return f"{entry.solved}{out_of}{len(entry.cells)}" if entry.cells else "-"


def estimate_text(estimate: Estimate | None) -> str:
    if estimate is None:
        return "-"
    if estimate.interval is None:
        return f"{estimate.value:.2f}"
    low, high = estimate.interval
    return f"{estimate.value:.2f} ({low:.2f} to {high:.2f})"


def learner_text(entry: Entry) -> str:
    return f"{entry.learner}{marks_of(entry)}"


def marks_of(entry: Entry) -> str:
    holds = {
        "*": bool(entry.help),
        "†": entry.averages_rewards,
        "‡": any(run.budget < BUDGET for run in entry.runs),
        "§": any(cell.rounding for cell in entry.cells.values()),
        "¶": bool(entry.not_run),
    }
    return "".join(mark for mark in MARKS if holds[mark])


def footnotes(entries: Iterable[Entry]) -> list[str]:
    """What the marks of these learners mean."""
    marks = "".join(map(marks_of, entries))
    return [f"{mark} {meaning}" for mark, meaning in MARKS.items() if mark in marks]


def seeds_text(entry: Entry) -> str:
    fewest, most = entry.seeds
    if most == 1:
        return "1 seed"
    return f"{most} seeds" if fewest == most else f"{fewest} to {most} seeds"


def versions_text(entry: Entry) -> str:
    """Those of mfgym that made its runs."""

    def of(cells: dict[str, Cell]) -> str:
        return " and ".join(sorted({each for cell in cells.values() for each in cell.versions}))

    levels, controls = of(entry.cells), of(entry.controls)
    return levels if controls in ("", levels) else f"{levels} (controls: {controls})"


def headline(entry: Entry) -> str:
    estimate, overall = entry.efficiency, entry.overall
    if not entry.cells:
        return "no level was run"
    if estimate is None:
        return f"{solved_text(entry)} levels solved, {seeds_text(entry)}"
    text = (
        f"efficiency {estimate_text(estimate)}, {solved_text(overall)} levels solved, "
        f"{seeds_text(overall)}"
    )
    if not estimate.interval:
        text += " (an interval needs more)"
    others = entry.on(entry.cells.keys() - overall.cells.keys())
    return f"{text}, and {solved_text(others)} further levels solved" if others.cells else text


def caveats(entry: Entry) -> list[str]:
    """All that its line must not be read without."""
    levels: dict[str, dict[str, None]] = defaultdict(dict)
    for run in entry.runs:
        said = [f"Privileged by {each}" for each in run.help] + [f"Note: {n}" for n in run.notes]
        if run.budget < BUDGET:
            said.append(f"Note: its budget was {run.budget:,} agent steps, not {BUDGET:,}")
        if run.error is not None:
            said.append(CRASHED)
        for sentence in said:
            levels[sentence.rstrip(".")][run.level] = None
    for name, cell in entry.cells.items():
        if cell.is_too_coarse:
            levels[f"Note: {cell.rounding}"][name] = None
    for name, run in entry.not_run.items():
        levels[f"Not run: {run.not_run}".rstrip(".")][name] = None

    def where(names: dict[str, None]) -> str:
        if len(names) == len(entry.levels):
            return ""
        return f" (on {', '.join(names)})" if len(names) <= 4 else f" (on {len(names)} levels)"

    return [f"{sentence}{where(names)}." for sentence, names in levels.items()]


def pair_text(pair: Pair) -> str:
    """Learners that the seeds cannot tell apart are not ranked."""
    probability = pair.improvement.probability
    verdict = "With this number of seeds, that could be chance."
    if pair.better:
        verdict = f"{pair.better} is better."
    return (
        f"A run of {pair.first} beats one of {pair.second} on the same level with probability "
        f"{estimate_text(probability)}. {verdict}"
    )


def finding_text(finding: Finding) -> str:
    """With the level on which it rests."""
    number = finding.level.number
    if finding.finding == "has":
        return "has it" if number == 3 else f"has it up to level {number}"
    return f"{'lacks it' if finding.finding == 'lacks' else 'unclear'} at level {number}"


def summary(finding: Finding) -> str:
    """The one sentence that opens a finding, with its two numbers."""
    level, cell, control = finding.level, finding.cell, finding.control
    assert level.ability.control is not None
    if finding.finding == "has" and level.number < 3:
        return f"{on_level(level.name, cell)} No higher level was run."
    if control is None:
        return on_level(level.name, cell)
    text = (
        f"On {level.name} {_did(cell)}, and on its control, where {level.ability.control.where}, "
        f"{_did(control)}"
    )
    if only_there := [each for each in control.help if each not in cell.help]:
        text += f", privileged there by {' and '.join(only_there)}"
    return f"{text}."


def on_level(name: str, cell: Cell) -> str:
    if cell.steps_to_solve is not None:
        return f"On {name} {_did(cell)}, and stays solved after {steps_text(cell)} agent steps."
    if cell.is_too_coarse:
        return f"On {name} {_did(cell)}."
    limit = f"{SOLVED:.0%} more than that" if cell.rounding else f"{SOLVED:.0%}"
    return f"On {name} {_did(cell)}, where up to {limit} counts as solved."


def evidence(finding: Finding) -> str:
    """All the figures behind a finding."""
    return f"{summary(finding)} {for_scale(finding)}"


def for_scale(finding: Finding) -> str:
    level, cell = finding.level, finding.cell
    handicap = handicap_regret(level.name)
    text = (
        f"For scale, doing nothing {_has(level.zero_regret)}, and a policy that was built to "
        f"lack this ability {_has(handicap)}."
    )
    if level.allows_messages:
        text += f" No team without messages has less than {regret_text(level.silent_regret)}."
    individual, collective = cell.parts
    has_both_parts = level.problem.n_types < level.problem.n_agents  # else each agent is a mean
    if has_both_parts and not cell.solved and individual + collective < DIVERGED_REGRET:
        text += (
            f" The learner's regret is the sum of {regret_text(collective)} from a wrong mean "
            f"action, and {regret_text(individual)} from how agents' actions differ from that mean."
        )
    return text


def setting(finding: Finding) -> str:
    """What the level asks, what agents observe, and how many episodes they have to learn it."""
    level, ability = finding.level, finding.ability
    steps = level.problem.steps
    episodes = BUDGET // (level.problem.n_agents * steps)
    return (
        f"{ability.question} In {level.name} ({ability.varies}: {level.setting}) an agent observes "
        f"{observation_in_words(level.problem)}. The full budget is {episodes:,} episodes of "
        f"{steps} steps."
    )


def next_step(finding: Finding) -> str:
    """What to do about a failure, before any ingredient."""
    budget = finding.cell.runs[0].budget
    steps = []
    if budget < BUDGET and finding.finding != "has":
        steps.append(f"It had only {budget:,} of the {BUDGET:,} agent steps, which may be a cause.")
    if finding.finding == "unclear":
        steps.append(_how_to_clear_up(finding))
        if finding.reason is Reason.LIKE_CONTROL and finding.level.number < 3:
            harder = level_names(finding.ability)[finding.level.number]
            steps.append(f"Or ask for --level {harder} alone, to judge by that and its control.")
    elif finding.control is not None and not finding.control.solved:
        steps.append("It does not solve the control either, so it needs general tuning as well.")
    return " ".join(steps)


def _how_to_clear_up(finding: Finding) -> str:
    if finding.reason is Reason.COARSE_GRID:
        if finding.control is None or finding.cell.is_too_coarse:
            return f"On this level {finding.cell.rounding}."
        return f"On the control {finding.control.rounding}."
    control = finding.level.control.name
    return {
        Reason.FAILS_CONTROL: "It fails the control too, so the cause may lie elsewhere. First "
        "look for a bug, with `mfgym check --trainer` and your trainer. If it has none, "
        "tune its learning rate, its exploration and how often it updates, on the control: make "
        f'task = mfgym.suite.Task("{control}", seed=100), and print '
        "task.score(train(task, seed=100)).",
        Reason.LIKE_CONTROL: "It solves the control, and misses the level too narrowly to show "
        "why. More seeds, or a little tuning, may settle that.",
        Reason.NO_CONTROL: "The control has not been run, so the cause is not known. To run it, "
        "give your --trainer again, without --no-controls.",
        Reason.CRASHED: "A crash says nothing of the ability. Mend the error, and run it again.",
    }[finding.reason]


def advice(finding: Finding) -> str:
    """There is none for an ability that the learner has."""
    if finding.finding == "has":
        return ""
    opening = "Try" if finding.finding == "lacks" else "After that, try"
    if finding.reason is Reason.LIKE_CONTROL:
        opening = "Also try"
    return advice_on(finding.ability, opening)


def advice_on(ability: Ability, opening: str = "Try") -> str:
    """The ingredient that helps, how to put it in, and the knock-out table's figures for it."""
    known = ability.advice
    if known is None:
        return ""
    text = f"{opening} {known.ingredient}. {known.how}"
    knockout = knockouts().behind_advice(ability)
    if knockout is None:
        return text
    return (
        f"{text} In a separate test on {knockout.level}, our reference learner "
        f"{_has(knockout.with_it)} with its own form of this, and {_has(knockout.without_it)} "
        f"without it (the switch {knockout.switch} in {SOURCE}, in mfgym's source)."
    )


def explanation(finding: Finding) -> list[str]:
    """All that is said of a finding, in paragraphs."""
    background = f"{setting(finding)} {for_scale(finding)}"
    paragraphs = summary(finding), background, next_step(finding), advice(finding)
    return [paragraph for paragraph in paragraphs if paragraph]


def _has(regret: float) -> str:
    return "diverges" if regret >= DIVERGED_REGRET else f"has {regret_text(regret)}"


def _did(cell: Cell) -> str:
    crashes = f"{cell.failed} of {len(cell.runs)} runs crashed"
    if cell.crashed:
        return crashes
    text = f"it has {regret_text(cell.regret)} regret"
    if cell.regret >= DIVERGED_REGRET:
        text = "it diverges"
    if cell.rounding:
        text += f" (rounding alone {_has(cell.rounding.regret)})"
    return f"{text}, and {crashes}" if cell.failed else text


def _run_text(run: Outcome) -> str:
    return regret_text(run.regret) if run.error is None else "crashed"
