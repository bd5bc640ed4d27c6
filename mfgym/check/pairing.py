"""The probes of what an action is paired with: which units, reward, observation and memory."""

import math
from statistics import NormalDist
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
    signs,
    slopes,
    uniform,
)
from mfgym.envs.equations import Values
from mfgym.problem import Array


class Units(Probe):
    """Play 1.2 x - 0.6, where x is uniform with a mean of 1 and a standard deviation of 0.5.

    A policy without its normaliser takes x for (x - 1) / 0.5, and so plays the best action for
    1 + 0.5 x. One that is not scaled to the box plays the best action over the box's bound.
    """

    name = "Units"
    observation_size = state_size = 1
    grid = 2.0
    fewest_levels = 9
    quantities = ("action at a low x", "at the mean x", "at a high x", "largest action")
    MEAN, STD = 1.0, 0.5
    HALF_WIDTH = STD * math.sqrt(3)

    @staticmethod
    def best(x: Values) -> Values:
        return 1.2 * x - 0.6

    def start(self, draw: Values, xp: Any) -> Values:
        return (self.MEAN + self.HALF_WIDTH * uniform(draw, xp))[None]

    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        return state

    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        return self.start(draw, xp), (u - self.best(state[0])) ** 2

    def read(self, played: Played, given: Given) -> Reading:
        return Reading(None, self._summary(played.observations[..., 0], played.actions))

    def _summary(self, x: Array, actions: Array) -> tuple[float, ...]:
        """The mean action in the lowest, the middle and the highest fifth of x, and the largest."""
        fifths = np.array_split(actions.ravel()[x.ravel().argsort()], 5)
        return *(float(fifth.mean()) for fifth in fifths[::2]), float(actions.max())

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        x = self.MEAN + self.HALF_WIDTH * np.linspace(-1, 1, 5000)
        best = self.best(x)

        def marks(actions: Array, *tolerances: float) -> tuple[Mark, ...]:
            return tuple(map(near, self._summary(x, actions), tolerances))

        unnormalised = self.best(self.MEAN + self.STD * x)
        sound = *marks(best, 0.25, 0.2, 0.3), Mark(float(best.max()), 1.1, math.inf)
        fingerprints = [
            Fingerprint(None, sound),
            Fingerprint("normaliser_left_out", marks(unnormalised, 0.3, 0.3, 0.45, math.inf)),
        ]
        if given.action_levels:  # the env does the scaling
            return fingerprints
        unscaled = marks(best / self.box, 0.08, 0.08, 0.1, math.inf)
        fingerprints.append(Fingerprint("actions_not_scaled", unscaled))
        if self.unit >= 1:  # or else the best actions are nearly all below 1
            limit = 1 / self.unit
            *clipped, _ = marks(np.minimum(best, limit), 0.3, 0.3, 0.15, 0)
            largest = Mark(limit, 0.97 * limit, limit + 1e-6)
            fingerprints.append(Fingerprint("assumes_unit_box", (*clipped, largest)))
        return fingerprints

    def describe(self, reading: Reading, given: Given) -> str:
        low, middle, high, _ = reading.values
        best = ", ".join(f"{mark.exact:.2f}" for mark in self.sound_marks(given)[:3])
        return f"plays {low:.2f}, {middle:.2f}, {high:.2f} where the best actions are {best}"


class Routing(Probe):
    """Every reward that an action could be paired with pulls it towards a target of its own.

    The team sees one of four cues, and each target has a sign for each cue. These patterns are
    orthogonal, so the policy shows what share of its reward each pull had.
    """

    name = "Routing"
    observation_size = 8  # the cue, and the cue with a sign for the agent
    state_size = 3  # the cue, the cost that is put off to the next step, and the others' usual cost
    quantities = (
        "agent 0's share of its mate's reward",
        "agent 1's",
        "share of another team's",
        "of the next step's",
    )
    SIZE = 0.6
    OWN, MATE, OTHER_TEAM, NEXT_STEP = SIZE * np.array(
        [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]
    )
    MATE_WEIGHT, OTHER_TEAM_WEIGHT, NEXT_STEP_WEIGHT = 0.5, 0.4, 0.5  # beside 1 for its own

    def start(self, draw: Values, xp: Any) -> Values:
        cue = (draw[0, :, :1] > 0) + 2.0 * (draw[1, :, :1] > 0) + 0 * draw[0]
        return xp.stack([cue, 0 * cue, 0 * cue])

    def carry_over(self, last: Values, first: Values, xp: Any) -> Values:
        return xp.concatenate([first[:1], last[1:]])

    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        cue = one_hot(state[0], 4, state[0], xp)
        return xp.concatenate([cue, cue * xp.asarray([-1.0, 1.0])])

    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        cue, put_off, usual = state

        def cost_towards(target: Array) -> Values:
            return (u - xp.asarray(target)[cue.astype(int)]) ** 2

        others = self.MATE_WEIGHT * cost_towards(self.MATE)[:, ::-1] + put_off
        for order, is_other_team in self._transposed_orders(len(u)):
            costs = cost_towards(self.OTHER_TEAM).ravel()[order] * is_other_team
            others = others + self.OTHER_TEAM_WEIGHT * costs.reshape(u.shape)
        # The others' costs rise as all learn, which a replay buffer would blame on the own action.
        # So their usual size is taken off, and a constant keeps the cost positive.
        cost = cost_towards(self.OWN) + others - usual + 1.0
        put_off = self.NEXT_STEP_WEIGHT * cost_towards(self.NEXT_STEP)
        usual = usual + 0.2 * (others.mean() - usual)
        return xp.stack([self.start(draw, xp)[0], put_off, usual]), cost

    def _transposed_orders(self, teams: int) -> list[tuple[Values, Values]]:
        """Where (teams, agents) is taken for (agents, teams) or the reverse, who meets whom."""
        slots = np.arange(teams * self.n_agents)
        order = slots.reshape(teams, -1).T.ravel()
        team_of = slots // self.n_agents
        return [(each, team_of[each] != team_of) for each in (order, np.argsort(order))]

    def read(self, played: Played, given: Given) -> Reading:
        cues = played.observations[:, :, 0, :4].reshape(-1, 4)
        by_cue = np.linalg.lstsq(cues, played.actions.reshape(len(cues), -1), rcond=None)[0]
        targets = np.array([self.OWN, self.MATE, self.OTHER_TEAM, self.NEXT_STEP])
        pulls = targets @ by_cue / (4 * self.SIZE**2)  # (targets, agents)
        _, mate, other_team, next_step = pulls
        return relative_to(pulls.sum(axis=0).mean(), [*mate, other_team.mean(), next_step.mean()])

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        """A sound learner may average the team's rewards, and gives later ones some weight."""
        own, whole = Mark(0, -0.35, 0.5), Mark(1, 0.65, 1.5)
        same_team, same_step = near(0, 0.2), Mark(0, -0.25, 0.4)
        return [
            Fingerprint(None, (own, own, same_team, same_step)),
            Fingerprint("reward_one_step_early", (own, own, near(0, 0.3), whole)),
            # With few teams, a transposition leaves a good part of the rewards in their place.
            Fingerprint("rewards_in_other_order", (own, own, Mark(1, 0.35, 1.5), same_step)),
            Fingerprint("rewards_in_other_order", (whole, whole, ANYTHING, same_step)),
            Fingerprint("first_agents_reward", (own, whole, same_team, same_step)),
        ]

    def describe(self, reading: Reading, given: Given) -> str:
        first, second, other_team, next_step = reading.values
        shares = {
            "its team-mate's reward": (first + second) / 2,
            "another team's reward": other_team,
            "the next step's reward": next_step,
        }
        if second - first > 0.5:
            return f"gives agent 1's action {second:.0%} of its credit from agent 0's reward"
        source = max(shares, key=shares.__getitem__)
        return f"gives an action {shares[source]:.0%} of its credit from {source}"


class Sight(Probe):
    """Play 0.4 + 0.4 times the agent's own sign.

    An agent also sees its mate's sign, which is of no use to it. A learner that gives both agents
    the first one's observation cannot tell which of the two counts, and follows each by half.
    """

    name = "Sight"
    observation_size = 2
    state_size = 1
    quantities = ("weight on its own sign", "on its mate's")
    SIZE = 0.4

    def start(self, draw: Values, xp: Any) -> Values:
        return signs(draw[:1], xp)

    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        return xp.concatenate([state, state[:, :, ::-1]])

    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        return self.start(draw, xp), (u - self.SIZE * (1 + state[0])) ** 2

    def read(self, played: Played, given: Given) -> Reading:
        own, mate = np.moveaxis(played.observations, -1, 0)
        constant, *weights = slopes(played.actions, own, mate) / self.SIZE
        return relative_to(constant, weights)

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        none = near(0, 0.25)
        return [
            Fingerprint(None, (Mark(1, 0.75, 1.3), none)),
            Fingerprint("first_agents_observation", (near(0.5, 0.24), near(0.5, 0.24))),
            Fingerprint("observations_in_other_order", (none, near(1, 0.25))),
        ]

    def describe(self, reading: Reading, given: Given) -> str:
        own, mate = reading.values
        return (
            f"gives an agent's own observation a weight of {own:.2f} and its mate's {mate:.2f}, "
            "where 1 and 0 are right"
        )


class Forget(Probe):
    """Play 0.5 times a sign that is shown, and a multiple of any hint in the step before.

    Every episode ends with a hint, which is to be followed in the next one. Only a memory that
    outlives the episode can learn that. The few hints within an episode are to be opposed, so a
    sound memory errs the other way. The returned policy is shown a hint within an episode.
    """

    name = "Forget"
    observation_size = 2
    state_size = 3  # the sign, the hint, and the step before's hint
    draw_size = 3
    quantities = ("weight on the last episode's hint",)
    SIGN, ACROSS, WITHIN = 0.5, 0.8, -0.3
    hint_step = Probe.steps - 1
    hint_chance = 0.1  # at each other step

    def for_reading(self) -> Probe:
        probe = Forget(self.unit)
        probe.hint_step, probe.hint_chance = 1, 1e-9
        return probe

    def start(self, draw: Values, xp: Any) -> Values:
        return xp.stack([signs(draw[0], xp), self._hint(0, draw, xp), 0 * draw[0]])

    def carry_over(self, last: Values, first: Values, xp: Any) -> Values:
        return last

    def observe(self, t: Values, state: Values, xp: Any) -> Values:
        return state[:2]

    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        sign, hint, earlier_hint = state
        target = self.SIGN * sign + xp.where(t == 0, self.ACROSS, self.WITHIN) * earlier_hint
        return xp.stack([signs(draw[0], xp), self._hint(t + 1, draw, xp), hint]), (u - target) ** 2

    def _hint(self, t: Values, draw: Values, xp: Any) -> Values:
        by_chance = draw[2] < NormalDist().inv_cdf(self.hint_chance)
        return signs(draw[1], xp) * (by_chance | (t == self.hint_step))

    def read(self, played: Played, given: Given) -> Reading:
        sign, hint = np.moveaxis(played.observations, -1, 0)
        _, by_sign, by_hint = slopes(played.actions[2], sign[2], hint[1])
        return relative_to(by_sign / self.SIGN, [by_hint])

    def fingerprints(self, given: Given) -> list[Fingerprint]:
        """A learner without memory gives it none. One that cannot tell the steps apart averages."""
        within = (self.steps - 1) * self.hint_chance
        average = (self.ACROSS + within * self.WITHIN) / (1 + within)
        return [
            Fingerprint(None, (Mark(0, -math.inf, 0.15),)),
            Fingerprint("memory_not_cleared", (Mark(average, 0.3, 1.0),)),
        ]

    def describe(self, reading: Reading, given: Given) -> str:
        return f"gives a weight of {reading.values[0]:.2f} to what it saw in the episode before"
