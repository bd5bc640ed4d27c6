"""The probes of how returns are made: the discount, the trace, and the two ends of an episode.

In each, an action is a deposit that costs u^2 now and pays 2 * SIZE later, so the best deposit is
SIZE times the weight on that later step. The deposits' signs vary with the step. So a network that
has yet to tell the steps apart does not look as if it weighed them alike.
"""

import copy
import math
from typing import Any

import numpy as np

from mfgym.check.probe import (
    ANYTHING,
    Fingerprint,
    Given,
    Mark,
    Played,
    Probe,
    Reading,
    near,
    one_hot,
    relative_to,
    uniform,
)
from mfgym.envs.equations import Values
from mfgym.problem import Array

SIZE = 0.8
SIGNS = np.array([1.0, -1.0, -1.0, 1.0])
# Weights on the future. A learner that looks past an episode's end has noisier ones.
WHOLE, ROUGHLY_WHOLE = Mark(1, 0.75, 1.35), near(1, 0.45)
NONE, REVERSED = near(0, 0.3), near(-1, 0.45)


def _deposit(t: Values, u: Values, xp: Any) -> Values:
    return xp.asarray(SIGNS)[t % len(SIGNS)] * u


def _weights(played: Played) -> Array:
    """The weight on each step's pay-off, if the learner has converged."""
    return SIGNS * played.actions.mean(axis=(1, 2)) / SIZE


class ShownDeposits(Probe):
    """Each agent has its own deposits in a first training, and the team shares them in the next.

    Own ones are easier to learn. But a central critic with one value for all agents credits only
    half of them, and so seems to discount more. No reading stands in both trainings for that.
    """

    is_shared = False

    def for_training(self, doublings: int) -> Probe:
        probe = copy.copy(self)
        probe.is_shared = doublings == 1
        return probe

    def _pooled(self, by_agent: Values) -> Values:
        return by_agent.mean(axis=-1, keepdims=True) + 0 * by_agent if self.is_shared else by_agent


class Terminal(ShownDeposits):
    """Each deposit is shown in the next step, and pays there. The last one never pays.

    The next episode begins with minus that last deposit. So a learner that looks past the end makes
    it if it takes the value of the final observation, and reverses it if it takes the next one's.
    The final observation is like that of step 1, so a critic knows its value.
    """

    name = "Terminal"
    observation_size = 5  # the step, and the deposit before it
    state_size = 1
    quantities = ("weight on the future at step 0", "at step 2", "at the end")
    FEE = 3.0  # which keeps costs positive, as on every level

    def start(self, draw: Values, xp: Any) -> Values:
        return self._pooled(0.5 * uniform(draw, xp))[None]

    def carry_over(self, last: Values, first: Values, xp: Any) -> Values:
        return -last

    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        shown_step = xp.where(t == self.steps, 1, t)
        return xp.concatenate([one_hot(shown_step, self.steps, state[0], xp), state])

    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        cost = self._pooled(u**2) - 2 * SIZE * state[0] + self.FEE
        return self._pooled(_deposit(t, u, xp)) + self.start(draw, xp), cost

    def read(self, played: Played, given: Given) -> Reading:
        """No known bug moves step 1, so the others are read relative to it."""
        first, second, third, last = _weights(played)
        values = relative_to(second, [first, third, last]).values
        return Reading(float(second) / given.gamma_or_usual, values)

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        fingerprints = [
            Fingerprint(None, (WHOLE, WHOLE, NONE)),
            Fingerprint(
                "bootstraps_after_termination", (ROUGHLY_WHOLE, ROUGHLY_WHOLE, ROUGHLY_WHOLE)
            ),
            Fingerprint("ignores_episode_ends", (ROUGHLY_WHOLE, ROUGHLY_WHOLE, REVERSED)),
            Fingerprint("done_one_step_early", (ROUGHLY_WHOLE, NONE, REVERSED)),
            Fingerprint("done_one_step_late", (NONE, ROUGHLY_WHOLE, REVERSED)),
        ]
        if given.has_reset_steps:
            # Half of the steps that look like step 1 then earn nothing, and reverse the deposit.
            value, trace = (1 - given.gamma_or_usual) / 2, given.gae_lambda or 0
            diluted = Mark(trace + (1 - trace) * value, -0.3, 0.7)
            fingerprints.append(Fingerprint("learns_from_autoreset_step", (diluted, WHOLE, NONE)))
        return fingerprints

    def describe(self, reading: Reading, given: Given) -> str:
        first, third, last = reading.values
        end = "after a termination" if self.terminates else "at a time limit"
        text = f"gives the future {_amount(last)} {end}"
        for t, weight in [(0, first), (2, third)]:
            if weight < WHOLE.low:
                text += f", and {_amount(weight)} at step {t}"
        return text


class Timeout(Terminal):
    """The same, but a time limit ends the episode, so the last deposit is still worth making."""

    name = "Timeout"
    terminates = False

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        return [
            # A critic with memory has never met a fifth step, and knows its value less well.
            Fingerprint(None, (WHOLE, WHOLE, ROUGHLY_WHOLE)),
            Fingerprint("time_limit_as_termination", (WHOLE, WHOLE, near(0, 0.25))),
            Fingerprint("bootstraps_from_reset", (ROUGHLY_WHOLE, ROUGHLY_WHOLE, REVERSED)),
        ]


def _amount(weight: float) -> str:
    if abs(weight) <= 0.25:
        return "no weight"
    if weight < 0:
        return f"a negative weight ({weight:.2f})"
    return "its full weight" if abs(weight - 1) <= 0.25 else f"{weight:.0%} of its weight"


class Discount(ShownDeposits):
    """The deposits add up to a balance, which is shown, and which the last step pays.

    So a deposit that is made d steps before the last is SIZE gamma^d.
    """

    name = "Discount"
    observation_size = 8  # the step, and the balance in that step's column
    state_size = 1
    fewest_levels = 11
    # A critic that lags reads as a low discount too, and may lag as much in the harder second
    # training. The third is both easier and longer.
    trainings_to_blame = 3
    quantities = ("discount", "misfit of one discount to all steps")
    FEE = 6.0
    TOLERANCE, CLEARLY_WRONG = 0.05, 0.1

    def start(self, draw: Values, xp: Any) -> Values:
        return self._pooled(uniform(draw, xp))[None]

    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        step = one_hot(t % self.steps, self.steps, state[0], xp)
        return xp.concatenate([step, step * state])

    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        balance = state + self._pooled(_deposit(t, u, xp))
        return balance, self._pooled(u**2) + (t == self.steps - 1) * (
            self.FEE - 2 * SIZE * balance[0]
        )

    def read(self, played: Played, given: Given) -> Reading:
        weights = _weights(played)
        discounts = np.arange(1501) / 1000
        shapes = discounts[:, None] ** np.arange(self.steps)[::-1]
        gains = shapes @ weights / (shapes**2).sum(axis=1)
        misfits = weights - gains[:, None] * shapes
        best = (misfits**2).sum(axis=1).argmin()
        (misfit,) = relative_to(gains[best], [abs(misfits[best]).max()]).values
        return Reading(float(gains[best]), (float(discounts[best]), misfit))

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        """A wrong discount can be any, so it has no exact value."""
        fitting = Mark(0, 0, 0.15)
        if given.gamma is None:
            return [Fingerprint(None, (ANYTHING, fitting))]
        lower = Mark(math.nan, 0, given.gamma - self.CLEARLY_WRONG)
        higher = Mark(math.nan, given.gamma + self.CLEARLY_WRONG, math.inf)
        return [
            Fingerprint(None, (near(given.gamma, self.TOLERANCE), fitting)),
            Fingerprint("wrong_discount", (lower, fitting)),
            Fingerprint("wrong_discount", (higher, fitting)),
        ]

    def describe(self, reading: Reading, given: Given) -> str:
        text = f"behaves as if gamma were {reading.values[0]:.2f}"
        return text if given.gamma is None else f"{text}, and was given {given.gamma:g}"


class Trace(Probe):
    """Deposits are hidden, so no critic can credit them, and only sampled rewards do.

    Step 2's pays at once, and step 1's a step later: its weight is gamma lambda. The last step's
    pays in the next episode, and has no weight unless returns run on past the end.
    """

    name = "Trace"
    observation_size = 4
    state_size = 1
    quantities = ("weight on the next sampled reward", "on the next episode's")
    LEAK = 1.5  # the last deposit's pay-off, in those of the others
    FEE = 3.0

    def start(self, draw: Values, xp: Any) -> Values:
        return 0 * draw[:1]

    def carry_over(self, last: Values, first: Values, xp: Any) -> Values:
        return last

    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        return one_hot(t % self.steps, self.steps, state[0], xp)

    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        deposit = _deposit(t, u, xp)
        due = state[0] + (t == 2) * deposit
        put_off = ((t == 1) + self.LEAK * (t == 3)) * deposit
        return put_off[None], u**2 - 2 * SIZE * due + self.FEE

    def read(self, played: Played, given: Given) -> Reading:
        _, next_step, at_once, next_episode = _weights(played)
        return relative_to(at_once, [next_step, next_episode / self.LEAK])

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        """Any lambda is sound: a network that remembers its actions can see what is hidden here."""
        trace = (given.gamma or math.nan) * (given.gae_lambda or math.nan)
        any_trace = Mark(trace, -math.inf, math.inf)
        return [
            Fingerprint(None, (any_trace, near(0, 0.17))),
            Fingerprint("returns_cross_episodes", (any_trace, Mark(trace, 0.25, 1.3))),
        ]

    def describe(self, reading: Reading, given: Given) -> str:
        next_step, next_episode = reading.values
        return (
            f"gives a sampled reward a weight of {next_step:.2f} in the next step, and "
            f"{next_episode:.2f} in the next episode"
        )
