"""`Check`: a learner's verdict as a record, as text and as JSON."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mfgym.benchmark.tables import finite_or_none
from mfgym.check.bugs import BUGS
from mfgym.check.probe import Given, Mark
from mfgym.check.verdict import RIGHT_GAIN, Examined
from mfgym.io import aligned, show_as_text, wrapped

CANNOT_SEE = (
    "A check cannot see a bug that leaves the optimum in place and only slows learning, such as a "
    "wrong entropy term or a missing clip. Nor can it see one that needs long episodes, large "
    "teams, several types of agent, or actions of more than one number."
)
NO_GAMMA = (
    "The trainer has no parameter named gamma, so its discount was only read, and a wrong one "
    "cannot be named. Add gamma=... to its signature, and pass that on to the learner."
)


@dataclass(frozen=True)
class Check:
    """What `check_learner` returns. Print it for the findings. It is true only if it has passed."""

    _examined: tuple[Examined, ...]

    @property
    def verdict(self) -> str:
        """Either "passed", "failed" or "unclear"."""
        statuses = {each.status for each in self._examined}
        if "wrong" in statuses:
            return "failed"
        return "passed" if statuses - {"skipped"} == {"right"} else "unclear"

    @property
    def diagnosis(self) -> str | None:
        """The bug's name, if it has failed."""
        return next((each.bug for each in self._with_status("wrong")), None)

    @property
    def discount(self) -> float | None:
        """The one that the learner behaves as if it had, if that could be read."""
        (probe,) = (each for each in self._examined if each.probe.name == "Discount")
        return probe.readings[-1].values[0] if probe.status in ("right", "wrong") else None

    @property
    def probes(self) -> list[dict[str, Any]]:
        """A record of each, with its "name", "status" and latest "readings"."""
        return [_record(each) for each in self._examined]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data."""
        names = ("verdict", "discount", "diagnosis", "probes")
        return {name: getattr(self, name) for name in names} | {"given": self._given.parameters}

    def __bool__(self) -> bool:
        return self.verdict == "passed"

    _repr_pretty_ = show_as_text

    def __str__(self) -> str:
        paragraphs = {"failed": self._failure, "passed": self._pass, "unclear": self._doubt}
        caveats = [
            f"{each.probe.name} is skipped: {each.remark}." for each in self._with_status("skipped")
        ]
        caveats += [NO_GAMMA] if self._given.gamma is None else []
        return "\n\n".join(
            [
                *map(wrapped, paragraphs[self.verdict]()),
                "\n".join(aligned(list(self._table()))),
                *map(wrapped, [*caveats, CANNOT_SEE]),
            ]
        )

    __repr__ = __str__  # which a failed `assert` shows

    @property
    def _given(self) -> Given:
        return self._examined[0].given

    def _with_status(self, *statuses: str) -> list[Examined]:
        return [each for each in self._examined if each.status in statuses]

    def _failure(self) -> Iterator[str]:
        (wrong,) = self._with_status("wrong")
        bug = BUGS[str(wrong.bug)]
        steps = " and ".join(f"{budget:,}" for budget in wrong.budgets[-2:])
        yield f"Failed. The learner {_measured(wrong)}. It does so after both {steps} agent steps."
        yield f"That is consistent with {wrong.bug}: {bug.what}. Look at {bug.where}."
        if self._with_status("unclear", "crashed"):
            yield "This bug can spoil other probes' readings. Mend it, and check again."

    def _pass(self) -> Iterator[str]:
        right = self._with_status("right")
        told = [_measured(each) for each in right if each.probe.name in ("Discount", "Timeout")]
        yield " ".join(
            [
                f"Passed. The learner's policy is the right one on {len(right)} of "
                f"{len(self._examined)} probes, and wrong on none.",
                *(f"It {each}." for each in told),
            ]
        )

    def _doubt(self) -> Iterator[str]:
        unclear = self._with_status("unclear")
        if not unclear:
            yield "Unclear. No probe applies to this learner."
            return
        yield "Unclear. No bug can be named, and not every reading is right."
        slow = [each for each in unclear if each.gain is not None and each.gain < RIGHT_GAIN.low]
        wide = [each for each in unclear if each.gain is not None and each.gain > RIGHT_GAIN.high]
        budget = 4 * unclear[0].budgets[0]
        if slow:
            yield (
                f"It has not converged on {_names(slow)}. Raise its learning rate, let it update "
                f"more often, or give it more steps with --budget {budget} (budget={budget}). If "
                "it still learns nothing, check that rewards reach its loss with the right sign, "
                "and with their own actions and observations."
            )
        if wide:
            yield (
                f"Its actions are too large on {_names(wide)}. Noise that is clipped at the action "
                "box does that, so explore less. If it is not that, check that actions are scaled "
                "to the box only once."
            )
        for each in unclear:
            if each not in slow + wide:
                remark = each.remark or (
                    f"that would be consistent with {each.bug}, if it stood at twice the budget"
                    if each.bug
                    else "that is neither right nor a known bug's"
                )
                yield f"On {each.probe.name} it {_measured(each)}: {remark}."
        if len(slow + wide) < len(unclear):
            yield (
                "Noise or slow learning can do that. Let the learning rate fall to 0, or try "
                f"--budget {budget} (budget={budget}). A reading that stays is worth a search."
            )

    def _table(self) -> Iterator[list[str]]:
        yield ["probe", "status", "what is read", "read", "right", "accepted", "the bug's"]
        for each in self._examined:
            heading = [each.probe.name, each.status]
            for cells in _cells(each):
                yield [*heading, *cells]
                heading = ["", ""]


def _cells(examined: Examined) -> Iterator[list[str]]:
    """A probe's lines of the table."""
    if examined.has_converged:
        for name, value, right, bugs in _quantities(examined):
            of_bug = (_number(bugs) or "any other") if examined.bug else ""
            yield [name, _number(value), _number(right.exact), _accepted(right), of_bug]
    elif examined.gain is not None:
        exact, accepted = _number(RIGHT_GAIN.exact), _accepted(RIGHT_GAIN)
        yield ["share of the best action", _number(examined.gain), exact, accepted, ""]
    else:
        yield [""] * 5


def _accepted(right: Mark) -> str:
    """The readings that count as right."""
    low, high = _number(right.low), _number(right.high)
    if math.isinf(right.low):
        return "any" if math.isinf(right.high) else f"up to {high}"
    return f"from {low}" if math.isinf(right.high) else f"{low} to {high}"


def _quantities(examined: Examined) -> Iterator[tuple[str, float, Mark, float]]:
    """Each one's name, its reading, the right value, and that of the bug which the reading fits."""
    sound = examined.probe.sound_marks(examined.given)
    fitting = examined.fingerprint
    for i, name in enumerate(examined.probe.quantities):
        of_bug = fitting.marks[i].exact if fitting and fitting.bug else math.nan
        yield name, examined.readings[-1].values[i], sound[i], of_bug


def _record(examined: Examined) -> dict[str, Any]:
    readings = [
        {
            "quantity": name,
            "read": read,
            "right": finite_or_none(right.exact),
            "bug": finite_or_none(bug),
        }
        for name, read, right, bug in (_quantities(examined) if examined.has_converged else ())
    ]
    return {
        "name": examined.probe.name,
        "status": examined.status,
        "measured": _measured(examined) if examined.has_converged else None,
        "remark": examined.remark or None,
        "budgets": list(examined.budgets),
        "gain": None if examined.gain is None else finite_or_none(examined.gain),
        "readings": readings,
    }


def _measured(examined: Examined) -> str:
    return examined.probe.describe(examined.readings[-1], examined.given)


def _names(examined: list[Examined]) -> str:
    return ", ".join(each.probe.name for each in examined)


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:z.2f}"
