"""How to call a policy that does not say: the one place where scoring guesses."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mfgym.actors.actor import CARRIED_OVER, Actor, Stage, raised_by_policy
from mfgym.actors.calls import Call
from mfgym.actors.forms import AgentDict, CheckedRows, ManyRows, OneRow, Team, Teams, alike
from mfgym.actors.trial import Trial
from mfgym.envs.layout import Rows
from mfgym.errors import MfgymError

CAST = 3  # agents in a trial of a per-agent policy
MOST_CALLS = 1000  # in a trial that calls it for every agent
SHAPE_ERRORS = (ValueError, IndexError, TypeError, RuntimeError, AssertionError)
ROW_BY_ROW = (
    "the policy got one row at a time, and acts otherwise on all rows at once; if it is meant for "
    'those, pass acts_for="team"'
)


class _Form(NamedTuple):
    """A way to call a policy, and rows to try it with."""

    name: str
    make: Callable[[Call], Actor]
    rows: Rows


def guess_actor(policy: Any, stage: Stage, declared: str | None) -> Actor:
    """The actor that does what a plain env loop would do with this policy."""
    guess, view = _Guess(policy, stage), stage.acts_for or declared
    forms, has_iterator = guess.forms(view), guess.trial.memory.holds_iterator
    if has_iterator and view in ("team", "dict"):
        return forms[0].make(guess.calls[0])  # a trial could not be undone
    form, call = guess.first_fit(forms)
    actor = form.make(call)
    if has_iterator and not guess.repeats(actor, form.rows[None][[0, 0, 0]]):
        raise MfgymError(
            "policy: it keeps memory in an iterator, which can be neither copied nor put back "
            "after a trial call. Give it a reset() method, or, if it acts for the whole team, pass "
            'acts_for="team".'
        )
    if form.name == "one row" and len(stage.agents) > 1:
        return guess.for_every_agent(call, declared, is_guess=view is None)
    if form.name == "the team" and view is None and guess.may_be_for_agents(call):
        raise MfgymError(
            "policy: it takes both the team's flat observation and agents' rows, and answers "
            'differently. Say which is meant with acts_for="team" or "agent".'
        )
    return actor


class _Guess:
    def __init__(self, policy: Any, stage: Stage) -> None:
        self.policy, self.stage, self.du = policy, stage, stage.batch.problem.du
        self.calls = Call.of(policy, stage.deterministic)
        self.trial, self.episode = Trial(policy, self.du), stage.rehearsal()

    def forms(self, view: str | None) -> list[_Form]:
        """In the order of preference. What serves both the team and an agent gets the team."""
        du, rows, names = self.du, self.episode[0], self.stage.batch.problem.agent_names
        n, size = rows.shape[1:]
        # A batch length that matches no other size, so that no shape fits by accident.
        odd = next(m for m in range(2, 9) if m not in (n, du, size, n * du, n * size))

        def whole_team(call: Call) -> Actor:
            actor = ManyRows(call, du)
            actor.acts_for = view or "team"
            return actor

        agent = [
            _Form("one row", lambda call: OneRow([call], du), rows[:, :1]),
            _Form("many rows", lambda call: ManyRows(call, du), rows[:, np.arange(odd) % n]),
        ]
        team = [
            _Form("the team", lambda call: Team(call, du), rows),
            _Form("many teams", lambda call: Teams(call, du), rows[[0] * odd]),
        ]
        all_rows = _Form("the team's rows", whole_team, rows)
        by_name = _Form("a dict by agent", lambda call: AgentDict(call, du, names), rows)
        views = {"agent": [*agent, all_rows], "team": [*team, all_rows], "dict": [by_name]}
        return views[view] if view else [*(team if n > 1 else ()), *agent, all_rows, by_name]

    def first_fit(self, forms: list[_Form]) -> tuple[_Form, Call]:
        failures: list[tuple[_Form, Exception]] = []
        for call in self.calls:
            for form in forms:
                try:
                    self.trial.play(form.make(call), form.rows[None])
                except Exception as error:  # a policy may fail in any way on a shape it can't take
                    failures.append((form, error))
                else:
                    return form, call
        raise self._most_telling(failures)

    def repeats(self, actor: Actor, episode: Rows) -> bool:
        first, again = (self.trial.play(actor, episode).actions for _ in range(2))
        return alike(first, again)

    def may_be_for_agents(self, call: Call) -> bool:
        """Broadcasting can let an agent's policy take the flat team, and answer for one agent.

        Its noise is then common to all, or it treats the agents of a type unequally.
        """
        trial, du, n = self.trial, self.du, len(self.stage.agents)
        episode = self.episode[: max(3, MOST_CALLS // n)]
        flat = trial.attempt(Team(call, du), episode)
        by_row = trial.attempt(OneRow([call] * n, du), episode)
        if by_row is None:
            by_row = trial.attempt(ManyRows(call, du), episode)
        if flat is None or by_row is None or alike(flat, by_row):
            return False
        reverse = np.hstack([np.arange(n)[part][::-1] for part in self.stage.batch.problem.slices])
        scaled = np.where(
            self.stage.batch.private_columns[: self.stage.width], episode / 2, episode
        )
        redrawn = trial.attempt(Team(call, du), episode, first_agent=1)
        turned, base, base_turned = (
            trial.attempt(Team(call, du), rows)
            for rows in (episode[:, :, reverse], scaled, scaled[:, :, reverse])
        )
        if redrawn is None or turned is None or base is None or base_turned is None:
            return False
        noise = redrawn - flat
        if not alike(flat, redrawn) and alike(noise, noise[:, :, :1]):
            return True
        # Differences between two episodes are free of each agent's own additive noise.
        return not alike((flat - base)[:, :, reverse], turned - base_turned, abs(flat).max())

    def for_every_agent(self, call: Call, declared: str | None, is_guess: bool) -> Actor:
        """Serve all agents with a policy of one row, as if each had the policy to itself."""
        trial, du, n = self.trial, self.du, len(self.stage.agents)
        episode = self._playable(call, np.unique(np.linspace(0, n - 1, CAST).astype(int)))
        cast, lone = episode.shape[2], OneRow([call], du)
        alone = [trial.play(lone, episode[:, :, [i]], i) for i in range(cast)]
        expected = np.concatenate([outcome.actions for outcome in alone], axis=2)
        remembers = call.can_reset or any(outcome.remembered for outcome in alone)
        feeds_state = lone.agents[0].state is not None

        def copies(count: int) -> OneRow:
            policies = [trial.memory.copy(self.policy) for _ in range(count)]
            return OneRow([Call(p, call.deterministic, call.tensors) for p in policies], du)

        def agrees(actor: Actor) -> bool:
            actions = trial.attempt(actor, episode)
            return actions is not None and alike(expected, actions)

        # Noise from a source that we cannot seed leaves nothing to compare.
        repeats = self.repeats(lone, episode[:, :, :1])
        can_share = agrees(OneRow([call] * cast, du)) if repeats else not remembers
        stacked = trial.attempt(ManyRows(call, du), episode)
        can_stack = stacked is not None and alike(expected, stacked)
        if can_share and not remembers and can_stack:
            # A state rules out spot checks.
            return ManyRows(call, du) if feeds_state else CheckedRows(call, du, n)

        actor: Actor | None = None
        with suppress(Exception):  # not everything can be copied
            if remembers or not can_share:
                apart = copies(cast)
                if agrees(apart) if repeats else not trial.play(apart, episode).remembered:
                    actor = copies(n)
                    actor.notes = () if call.can_reset else (CARRIED_OVER,)
        if actor is None and can_share:
            actor = OneRow([call] * n, du)
        if actor is not None:
            if is_guess and not can_stack and self._could_be_for_all_rows(call, episode):
                actor.notes += (ROW_BY_ROW,)
            return actor
        if can_stack or (declared == "agent" and stacked is not None):
            return ManyRows(call, du)
        raise MfgymError(
            f"policy: it keeps memory where copies of it would share that, so it cannot serve as "
            f"each of {n} agents. Keep the memory in attributes of an object, or return it as "
            "(action, state), or pass a dict with a policy for each agent."
        )

    def _could_be_for_all_rows(self, call: Call, episode: Rows) -> bool:
        """Whether it takes a stack of rows, and has no noise to explain its other answer there."""
        _, stack, _ = self.forms("agent")
        lone = OneRow([call], self.du)
        first, redrawn = (self.trial.attempt(lone, episode[:, :, :1], agent) for agent in (0, 1))
        fits = self.trial.attempt(stack.make(call), stack.rows[None]) is not None
        return fits and first is not None and redrawn is not None and alike(first, redrawn)

    def _playable(self, call: Call, cast: Any) -> Rows:
        """The cast's episode, cut short if random actions lead to rows that the policy rejects."""
        episode, lone = self.episode[:, :, cast], OneRow([call], self.du)
        while len(episode) > 1 and any(
            self.trial.attempt(lone, episode[:, :, [i]]) is None for i in range(len(cast))
        ):
            episode = episode[: len(episode) // 2]
        return episode

    def _most_telling(self, failures: list[tuple[_Form, Exception]]) -> Exception:
        """The policy's own error, unless it seems to come from a shape that is wrong every way."""
        furthest = max(_progress(error) for _, error in failures)
        errors = [error for _, error in failures if _progress(error) == furthest]
        alike_errors = len({str(error) for error in errors}) == 1
        if raised_by_policy(errors[0]) and (
            alike_errors or not isinstance(errors[0], SHAPE_ERRORS)
        ):
            return errors[0]
        n, size = self.episode.shape[2:]
        tried = {form.name: error for form, error in reversed(failures)}
        told = [name for name in tried if name in ("one row", "the team")] or list(tried)
        refusal = MfgymError(
            f"policy: expected it to map one agent's row ({size},) to ({self.du},), or the team's "
            f"observation ({n * size},) to ({n * self.du},). "
            + " ".join(f"For {name}: {type(tried[name]).__name__}: {tried[name]}" for name in told)
        )
        own = [error for _, error in failures if raised_by_policy(error)]
        refusal.__cause__ = max(own, key=_progress, default=None)
        return refusal


def _progress(error: Exception) -> tuple[float, ...]:
    """How far into the policy's own code a call came: to its end, if the error is ours."""
    if not raised_by_policy(error):
        return (np.inf,)
    places: list[float] = []
    link = error.__traceback__
    while link is not None:
        is_ours = link.tb_frame.f_globals.get("__package__") == __package__
        places, link = [] if is_ours else [*places, link.tb_lasti], link.tb_next
    return tuple(places)
