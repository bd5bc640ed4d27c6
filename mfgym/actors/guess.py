"""How to call a policy that does not say: the one place where scoring tries things out.

The trials run on made-up episodes, and whatever they leave in the policy is undone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.calls import Call
from mfgym.actors.forms import AgentDict, CheckedRows, ManyRows, OneRow, Team, Teams, alike
from mfgym.actors.memory import Memory
from mfgym.actors.protocol import CARRIED_OVER, Actor, Stage, raised_by_policy
from mfgym.actors.randomness import keeping_generators, seed_generators
from mfgym.envs.layout import Rows
from mfgym.errors import MfgymError

CAST = 3  # agents in a rehearsal
SHAPE_ERRORS = (ValueError, IndexError, TypeError, RuntimeError, AssertionError)


class _Form(NamedTuple):
    """A way to call a policy, and rows to try it with."""

    name: str
    make: Callable[[Call], Actor]
    rows: Rows


def guess_actor(policy: Any, stage: Stage, declared: str | None) -> Actor:
    """The actor that does what a plain env loop would do with this policy."""
    trial = _Trial(policy, stage)
    view = stage.acts_for or declared
    forms = trial.forms(view)
    if trial.memory.holds_iterator and view in ("team", "dict"):
        return forms[0].make(trial.calls[0])  # a trial could not be undone
    with keeping_generators():
        form, call = trial.first_fit(forms)
        if form.name == "one row" and len(stage.agents) > 1:
            return trial.for_every_agent(call, takes_rows=declared == "agent")
        actor = form.make(call)
        if trial.memory.holds_iterator and not trial.repeats(actor, form.rows[None][[0, 0, 0]]):
            raise _beyond_reach()
        if view is None and form.name == "the team":
            trial.refuse_if_meant_for_agents(call)
    return actor


class _Trial:
    def __init__(self, policy: Any, stage: Stage) -> None:
        self.policy, self.stage, self.du = policy, stage, stage.batch.problem.du
        self.memory, self.episode = Memory(policy), stage.rehearsal()
        self.calls = Call.of(policy, stage.deterministic)

    def forms(self, view: str | None) -> list[_Form]:
        """In the order of preference. What serves both the team and an agent gets the team."""
        du, rows, batch = self.du, self.episode[0], self.stage.batch
        n, size = rows.shape[1:]
        # A batch length that matches no other size, so that no shape fits by accident.
        odd = next(m for m in range(2, 9) if m not in (n, du, size, n * du, n * size))
        names = batch.problem.agent_names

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
        return views[view] if view else [*team[: 2 * (n > 1)], *agent, all_rows, by_name]

    def first_fit(self, forms: list[_Form]) -> tuple[_Form, Call]:
        failures: list[tuple[_Form, Exception]] = []
        for call in self.calls:
            for form in forms:
                try:
                    self.play(form.make(call), form.rows[None])
                except Exception as error:  # a policy may fail in any way on a shape it can't take
                    failures.append((form, error))
                else:
                    return form, call
        raise self._most_telling(failures)

    def for_every_agent(self, call: Call, takes_rows: bool) -> Actor:
        """Serve all agents with a policy of one row, as if each had the policy to itself."""
        du, n, memory = self.du, len(self.stage.agents), self.memory
        cast = np.unique(np.linspace(0, n - 1, CAST).astype(int))
        episode = self._playable(call, self.episode[:, :, cast])
        remembers, feeds_state, alone = call.can_reset, False, []
        for i in range(len(cast)):
            actor = OneRow([call], du)
            with self.undone():
                alone.append(self._steps(actor, episode[:, :, i : i + 1], i))
                remembers |= memory.changed()
                feeds_state |= actor.agents[0].state is not None
        expected = np.concatenate(alone, axis=2)
        repeats = alike(alone[0], self.play(OneRow([call], du), episode[:, :, :1]))
        if memory.holds_iterator and not repeats:
            raise _beyond_reach()

        def copies(count: int) -> OneRow:
            policies = [memory.copy(self.policy) for _ in range(count)]
            return OneRow([Call(p, call.deterministic, call.tensors) for p in policies], du)

        def agrees(make: Callable[[], Actor]) -> bool:
            try:
                return alike(expected, self.play(make(), episode))
            except Exception:  # it cannot be copied, or cannot be called in that way
                return False

        # Noise from a source that we cannot seed leaves nothing to compare.
        can_share = agrees(lambda: OneRow([call] * len(cast), du)) if repeats else not remembers
        can_stack = agrees(lambda: ManyRows(call, du))
        if can_share and not remembers:
            # A state rules out spot checks, and our trials cannot vary the policy's own noise.
            if not can_stack or (feeds_state and memory.holds_generator):
                return OneRow([call] * n, du)
            return ManyRows(call, du) if feeds_state else CheckedRows(call, du, n)
        if agrees(lambda: copies(len(cast))) if repeats else self._copies_are_apart(copies):
            actor = copies(n)
            if not call.can_reset:
                actor.notes = (CARRIED_OVER,)
            return actor
        if can_share:
            return OneRow([call] * n, du)
        if can_stack or (takes_rows and self._attempt(ManyRows(call, du), episode) is not None):
            return ManyRows(call, du)
        raise MfgymError(
            f"policy: it keeps memory where copies of it would share that, so it cannot serve as "
            f"each of {n} agents. Keep the memory in attributes of an object, or return it as "
            "(action, state), or pass a dict with a policy for each agent."
        )

    def refuse_if_meant_for_agents(self, call: Call) -> None:
        """Broadcasting can let an agent's policy take the flat team, and read only one row."""
        episode, du, n = self.episode[:2], self.du, len(self.stage.agents)
        others = np.outer(np.arange(n) > 0, self.stage.batch.private_columns[: self.stage.width])
        flat = self._attempt(Team(call, du), episode)
        moved = self._attempt(Team(call, du), episode + others)
        if flat is None or moved is None or not alike(flat, moved):
            return
        for actor in (OneRow([call] * n, du), ManyRows(call, du)):
            by_row = self._attempt(actor, episode[:1])
            if by_row is not None and not alike(flat[:1], by_row):
                raise MfgymError(
                    "policy: it takes both the team's flat observation and agents' rows, and "
                    'answers differently. Say which is meant with acts_for="team" or "agent".'
                )

    def repeats(self, actor: Actor, episode: Rows) -> bool:
        return alike(self.play(actor, episode), self.play(actor, episode))

    def play(self, actor: Actor, episode: Rows) -> NDArray[Any]:
        with self.undone():
            return self._steps(actor, episode)

    @contextmanager
    def undone(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.memory.restore()

    def _steps(self, actor: Actor, episode: Rows, first: int = 0) -> NDArray[Any]:
        """Each call draws noise that depends on the step and the agent alone, from `first` on."""

        def seeded(t: int, part: int) -> None:
            seed_generators(CAST * t + first + part)
            self.memory.rewind_generators()

        parts: Sequence[Actor] = actor.agents if isinstance(actor, OneRow) else [actor]
        for i, part in enumerate(parts):
            seeded(0, i)
            part.reset()
        actions = np.empty((*episode.shape[:-1], self.du))
        width = episode.shape[2] // len(parts)
        for (t, rows), (i, part) in product(enumerate(episode), enumerate(parts)):
            seeded(t + 1, i)
            agents = slice(i * width, (i + 1) * width)
            actions[t, :, agents] = part.act(rows[:, agents])
        return actions

    def _attempt(self, actor: Actor, episode: Rows) -> NDArray[Any] | None:
        try:
            return self.play(actor, episode)
        except Exception:
            return None

    def _playable(self, call: Call, episode: Rows) -> Rows:
        """The episode, cut short if its random actions lead to rows that the policy rejects."""
        while True:
            try:
                for i in range(episode.shape[2]):
                    self.play(OneRow([call], self.du), episode[:, :, i : i + 1])
                return episode
            except Exception:
                if len(episode) == 1:
                    raise
                episode = episode[: len(episode) // 2]

    def _copies_are_apart(self, copies: Callable[[int], OneRow]) -> bool:
        try:
            with self.undone():
                self._steps(copies(1), self.episode[:, :, :1])
                return not self.memory.changed()
        except Exception:
            return False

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


def _beyond_reach() -> MfgymError:
    return MfgymError(
        "policy: it keeps memory in an iterator, which can be neither copied nor put back after a "
        "trial call. Give it a reset() method, or, if it acts for the whole team, pass "
        'acts_for="team".'
    )
