"""The rules from readings to a verdict. A false accusation is worse than a miss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mfgym.check.pairing import Forget, Routing, Sight, Units
from mfgym.check.probe import Fingerprint, Given, Mark, Probe, Reading
from mfgym.check.returns import Discount, Terminal, Timeout, Trace

# A bug that one of them names can spoil the readings of those after it.
PROBES = (Units, Routing, Sight, Forget, Terminal, Discount, Timeout, Trace)
RIGHT_GAIN = Mark(1, 0.7, 1.5)  # of a learner that has converged
PROMISING_GAINS = 0.2, 0.5  # from which a second training, and a third, may settle a probe
RECEDING = 0.8  # an error that falls below this share at twice the budget is still going away
SAME_DISCOUNT = 0.04
BOOTSTRAPPING = 0.7  # a sampled reward's weight, as a share of the discount, that shows a critic

Status = Literal["right", "wrong", "unclear", "skipped", "crashed"]


@dataclass(frozen=True)
class Examined:
    """One probe, after the trainings so far."""

    probe: Probe
    given: Given
    budgets: tuple[int, ...] = ()  # each is twice the one before
    readings: tuple[Reading, ...] = ()
    status: Status = "unclear"
    remark: str = ""  # why it was skipped, or the error

    @property
    def has_converged(self) -> bool:
        return bool(self.readings) and _has_converged(self.readings[-1])

    @property
    def fingerprint(self) -> Fingerprint | None:
        """The one that its latest reading fits."""
        return self._fingerprint_of(self.readings[-1]) if self.readings else None

    @property
    def bug(self) -> str | None:
        return self.fingerprint.bug if self.fingerprint else None

    @property
    def gain(self) -> float | None:
        return self.readings[-1].gain if self.readings else None

    @property
    def needs_more_training(self) -> bool:
        trainings = len(self.readings)
        if self.status != "unclear" or trainings > len(PROMISING_GAINS):
            return False
        if not trainings or self.bug:
            return True
        return trainings == 1 if self.gain is None else self.gain >= PROMISING_GAINS[trainings - 1]

    def after(self, budget: int, reading: Reading) -> "Examined":
        later = replace(self, budgets=(*self.budgets, budget), readings=(*self.readings, reading))
        return replace(later, status=later._status())

    def _status(self) -> Status:
        """A right reading counts at once, and a wrong one only if it stands at twice the budget."""
        if self.fingerprint is None:
            return "unclear"
        if self.bug is None and not self._has_nothing_to_compare_with:
            return "right"
        if len(self.readings) < 2:
            return "unclear"
        before, latest = self.readings[-2:]
        earlier = self._fingerprint_of(before)
        if earlier is None or earlier.bug != self.bug:
            return "unclear"
        if self._has_nothing_to_compare_with:
            return (
                "right" if abs(latest.values[0] - before.values[0]) <= SAME_DISCOUNT else "unclear"
            )
        if len(self.readings) < self.probe.trainings_to_blame:
            return "unclear"
        return "wrong" if self._error(latest) >= RECEDING * self._error(before) else "unclear"

    @property
    def _has_nothing_to_compare_with(self) -> bool:
        return isinstance(self.probe, Discount) and self.given.gamma is None

    def _fingerprint_of(self, reading: Reading) -> Fingerprint | None:
        fitting = (each for each in self.probe.fingerprints(self.given) if each.fits(reading))
        return next(fitting, None) if _has_converged(reading) else None

    def _error(self, reading: Reading) -> float:
        """How far it is from the sound learner's, in the quantities that are not right."""
        pairs = zip(self.probe.sound_marks(self.given), reading.values, strict=True)
        return max(abs(value - mark.exact) for mark, value in pairs if not mark.holds(value))


def _has_converged(reading: Reading) -> bool:
    has_gain = reading.gain is None or RIGHT_GAIN.holds(reading.gain)
    return has_gain and bool(np.isfinite(reading.values).all())


def next_to_train(examined: Sequence[Examined]) -> list[Examined]:
    """Those after a probe that shows a bug wait, since that may be all that spoils them."""
    chosen = []
    for each in weighed_together(examined):
        if each.needs_more_training and not each.remark:
            chosen.append(each)
        if each.bug and (each.status == "wrong" or each in chosen):
            break
    return chosen


def weighed_together(examined: Sequence[Examined]) -> list[Examined]:
    """Leave at most one probe wrong, and take back what another probe puts in doubt."""
    by_name = {each.probe.name: each for each in examined}
    terminal, discount, timeout = (by_name[name] for name in ("Terminal", "Discount", "Timeout"))
    if discount.given.gamma is None and discount.status == "unclear":
        if not discount.needs_more_training:
            remark = "its discount could not be read twice alike"
            by_name["Discount"] = replace(discount, status="skipped", remark=remark)
    if timeout.bug == "time_limit_as_termination" and not _bootstraps(by_name["Trace"], terminal):
        remark = (
            "it gives the future no weight at a time limit. That is right for a learner without a "
            "critic, and a bug in any other. If it has one, give the trainer a gae_lambda parameter"
        )
        by_name["Timeout"] = replace(timeout, status="skipped", remark=remark)

    suspect: str | None = None  # the first probe that shows a bug, even if only once
    for name, each in by_name.items():
        # Episodes that end in the wrong place change every reading of a return. A learner with a
        # very low discount has nothing to show on Terminal, and must still be told so.
        rests_on_ends = name in ("Timeout", "Trace")
        rests_on_ends |= name == "Discount" and terminal.has_converged
        cause = suspect or ("Terminal" if rests_on_ends and terminal.status != "right" else None)
        if each.status == "wrong" and cause:
            remark = f"this may follow from what {cause} shows"
            by_name[name] = replace(each, status="unclear", remark=remark)
        elif each.bug and each.status in ("wrong", "unclear") and not cause:
            suspect = name
    return list(by_name.values())


def _bootstraps(trace: Examined, terminal: Examined) -> bool:
    """Whether it takes a lambda, or credits a hidden pay-off clearly less than a shown one."""
    if trace.given.gae_lambda is not None:
        return True
    if not (trace.has_converged and terminal.has_converged):
        return False
    shown = (terminal.gain or 0) * terminal.given.gamma_or_usual
    return trace.readings[-1].values[0] <= BOOTSTRAPPING * shown
