"""How an env's owner can watch and restrict it, beneath every interface."""

from collections.abc import Sequence

from mfgym.envs.batch import Batch, Step
from mfgym.simulator import Mask, Seed


class Supervisor:
    """Made by an env's `supervisor` keyword, a function of its batch. This one allows everything.

    A mask of None selects all envs. A method refuses by raising.
    """

    hides_regret = False  # from `info`

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def seeds(self, asked: Sequence[Seed] | None, mask: Mask | None) -> Sequence[Seed] | None:
        """The seeds that a reset is to use."""
        return asked

    def before_restart(self) -> None:
        """Episodes are about to begin at chosen states."""

    def before_step(self, active: Mask | None) -> None:
        """The `active` envs are about to step."""

    def after_step(self, step: Step, active: Mask | None) -> None:
        """They have."""
