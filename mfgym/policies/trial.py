"""Try copies of a policy on a made-up episode, to learn what it does not declare."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.policies.adapter import Adapter, PlayAgain, Setting, raised_by_policy
from mfgym.policies.copies import Snapshot, generator_states, keeping_generators, seed_generators
from mfgym.policies.function import EachAgent, Form, Function, UnfedMemory, wants_tensors

MOST_SINGLE_CALLS = 1_000_000  # of a small network, these take about a minute
TRIAL_STEPS = 32
TRIAL_AGENTS = 3
CHECK_STEPS = 200  # of the check on who reads whose observation
MOST_NUMBERS = 2**22  # in a made-up episode
MOST_GROWTH = 100.0  # of an observation over the first steps', at which such an episode ends
SHAPE_ERRORS = (ValueError, IndexError, TypeError, RuntimeError, AssertionError)
# For each `acts_for`, in the order in which they are tried.
FORMS = {
    "agent": [Form.AGENT, Form.AGENTS],
    "team": [Form.TEAM, Form.TEAMS, Form.AGENTS],
    "dict": [Form.DICT],
    None: list(Form),
}
COPIED = "it has memory, so each agent had a copy of it"
NOT_COPIED = "calling does not change it, so all agents shared it"
STACKED = (
    f"it acts alike on a stack of observations, and got those to save {MOST_SINGLE_CALLS:,} calls"
)
CARRIED_OVER = (
    "the policy changes as it runs and has no reset() without arguments, so each episode began "
    "with what the one before had left in it"
)
SHARED_MEMORY = (
    "the policy gave other actions for the same observations and seed. If that is unseeded noise, "
    "the score is right. If it is memory that cannot be copied, the score is not: keep the memory "
    "in attributes, or return it as (action, state)"
)
SAME_NOISE = (
    "each agent's copy of the policy makes the same random generator, so any noise from it was "
    "common to all. Make the generator once, in __init__"
)


def adapt_undeclared(policy: Any, setting: Setting, acts_for: str | None) -> Adapter:
    """The adapter that calls this policy as a plain env loop would."""
    trial = _Trial(policy, setting)
    if trial.snapshot.holds_iterator and acts_for in ("team", "dict"):  # a trial would use it up
        form = Form.TEAM if acts_for == "team" else Form.DICT
        setting.assumed.append(f"it takes {form.value}")
        return trial.function(policy, form, setting)

    form = trial.first_fit(FORMS[acts_for])
    setting.assumed.append(f"it takes {form.value}{', in torch tensors' if trial.tensors else ''}")
    function = trial.function(policy, form, setting)
    skip_reset_of_weights(function)
    trial.may_reset = function.can_reset

    if not trial.repeats(form):
        setting.notes.append(SHARED_MEMORY)
    agreeing = trial.agreement_with(form)
    rivals = [rival for rival, agrees in agreeing.items() if not agrees]
    if rivals and acts_for is None:
        setting.notes.append(
            f"the policy was given {form.value}. It also takes {rivals[0].value}, and then acts "
            'otherwise. Say which is meant with acts_for="agent" or acts_for="team"'
        )
    changes = trial.changes_when_called(form)
    if changes and not function.can_reset:
        setting.notes.append(CARRIED_OVER)

    if form is not Form.AGENT or len(setting.agents) == 1:
        if form is Form.AGENTS:
            function.acts_for = acts_for or ("agent" if trial.takes_any_stack() else "team")
        if changes and not (setting.is_in_a_dict or trial.starts_afresh(form)):
            setting.assumed.append("it remembers earlier episodes, so a copy of it was played")
            return Snapshot(function).copy()
        setting.assumed.append("one call serves all its agents, so they needed no copies")
        return function
    if changes or function.can_reset:
        setting.assumed.append(COPIED)
        if trial.copies_make_the_same_noise():
            setting.notes.append(SAME_NOISE)
        return EachAgent(Snapshot(function).copies(setting.agents))
    calls = setting.episodes * setting.batch.episode_steps * len(setting.agents)
    if calls > MOST_SINGLE_CALLS and agreeing.get(Form.AGENTS):
        setting.assumed.append(STACKED)
        return trial.function(policy, Form.AGENTS, setting)
    return _shared_while_unchanged(function)


def skip_reset_of_weights(adapter: Adapter) -> None:
    """Switch off a reset() that sets a torch parameter which no call changes: that is no memory."""
    if not adapter.can_reset:
        return
    tried = Snapshot(adapter).copy()
    weights = Snapshot(tried).torch_parameters
    if not weights:
        return
    at_first = [each.detach().clone() for each in weights]
    with keeping_generators():
        tried.reset()
    after_reset = [each.detach().clone() for each in weights]
    tried.can_reset = False
    episode = made_up_episode(adapter.setting, TRIAL_STEPS)
    is_for_one = isinstance(adapter, Function) and adapter.form is Form.AGENT
    _attempt(tried, episode[:, :, :1] if is_for_one else episode)
    if any(
        now.equal(reset) and not now.equal(first)
        for now, reset, first in zip(weights, after_reset, at_first, strict=True)
    ):
        adapter.can_reset = False
        adapter.setting.assumed.append("its reset() sets its weights anew, and was not called")


def _shared_while_unchanged(function: Function) -> EachAgent:
    """Memory may change only now and then, as behind a dead band, and a trial can miss that."""
    setting = function.setting
    unused = Snapshot(function)
    shared = function if setting.is_in_a_dict else unused.copy()
    at_first = Snapshot(shared)
    adapter = EachAgent([shared] * len(setting.agents))

    def check() -> None:
        if not at_first.differs_from(shared):
            return
        setting.after_episode.remove(check)
        setting.notes.append(CARRIED_OVER)
        if not setting.is_in_a_dict:  # where another of the policies may have changed it
            adapter.functions = unused.copies(setting.agents)
            setting.assumed[setting.assumed.index(NOT_COPIED)] = COPIED
            raise PlayAgain
        setting.notes.append("to give each agent its own copy of a policy, give that a reset()")

    setting.assumed.append(NOT_COPIED)
    setting.after_episode.append(check)
    return adapter


class _Trial:
    def __init__(self, policy: Any, setting: Setting) -> None:
        self.snapshot = Snapshot(policy)
        self.tensors = wants_tensors(policy)
        self.may_reset = True
        self._setting = replace(setting, notes=[])
        self._episode = made_up_episode(setting, TRIAL_STEPS)
        self._few = min(len(setting.agents), TRIAL_AGENTS)
        # A batch length that matches no other size, so that no shape fits by accident.
        n, size, du = len(setting.agents), setting.batch.row_size, setting.batch.problem.du
        self._odd = next(m for m in range(2, 9) if m not in (n, du, size, n * du, n * size))

    def function(self, policy: Any, form: Form, setting: Setting) -> Function:
        return Function(policy, setting, form, self.tensors, self.may_reset)

    def first_fit(self, forms: list[Form]) -> Form:
        """With arrays or else with tensors, which a module gets first."""
        if len(self._setting.agents) == 1 and Form.AGENT in forms:
            forms = [form for form in forms if form not in (Form.TEAM, Form.TEAMS)]
        errors: dict[Form, Exception] = {}
        for tensors in [self.tensors, not self.tensors] if "torch" in sys.modules else [False]:
            self.tensors = tensors
            for form in forms:
                teams = self._odd if form is Form.TEAMS else 1
                try:
                    _play(self._new(form), self._episode_for(form)[:1].repeat(teams, axis=1))
                    return form
                except UnfedMemory:
                    raise
                except Exception as error:  # a policy may fail in any way on a shape it can't take
                    errors.setdefault(form, error)
        raise self._refusal(errors)

    def takes_any_stack(self) -> bool:
        return _attempt(self._new(Form.AGENTS), self._episode[:1, :, [0] * self._odd]) is not None

    def agreement_with(self, form: Form) -> dict[Form, bool]:
        """For each form of agents' observations that works too, whether it acts the same."""
        if form is Form.AGENTS or len(self._setting.agents) == 1:
            return {}
        if form is Form.AGENT and not self.takes_any_stack():
            return {}
        chosen = self._first_agents_actions(form)
        if chosen is None:
            return {}
        rivals = [rival for rival in FORMS["agent"] if rival is not form]
        actions = {rival: self._first_agents_actions(rival) for rival in rivals}
        return {rival: alike(chosen, each) for rival, each in actions.items() if each is not None}

    def repeats(self, form: Form) -> bool:
        """Whether the first agent acts the same again, also while other copies are at work."""
        first = _attempt(self._new(form), self._episode_for(form))
        if form is Form.AGENT:
            copies = [self._new(form) for _ in range(self._few)]
            second = _attempt(EachAgent(copies), self._episode[:, :, : self._few])
        else:
            second = _attempt(self._new(form), self._episode)
        return first is None or second is None or alike(first, second[:, :, : first.shape[2]])

    def changes_when_called(self, form: Form) -> bool:
        function = self._new(form)
        unused = Snapshot(function)
        with suppress(Exception):  # made-up observations may be ones that the policy rejects
            return any(
                unused.differs_from(function) for _ in steps(function, self._episode_for(form))
            )
        return False

    def starts_afresh(self, form: Form) -> bool:
        function = self._new(form)
        first, second = (_attempt(function, self._episode) for _ in range(2))
        return first is not None and second is not None and np.array_equal(first, second)

    def copies_make_the_same_noise(self) -> bool:
        """Whether they end up with two random generators in the same state."""
        copies = Snapshot(self._new(Form.AGENT)).copies(range(2))
        _attempt(EachAgent(copies), self._episode[:1, :, :2])
        one, both = (Snapshot(each).generator_states() for each in (copies[0], copies))
        return any(both.count(state) > one.count(state) for state in one)

    def _new(self, form: Form) -> Function:
        return self.function(self.snapshot.copy(), form, self._setting)

    def _episode_for(self, form: Form) -> Observations:
        return self._episode[:, :, :1] if form is Form.AGENT else self._episode

    def _first_agents_actions(self, form: Form) -> Any:
        if form is Form.AGENT:
            copies = Snapshot(self._new(form)).copies(range(self._few))
            return _attempt(EachAgent(copies), self._episode[:, :, : self._few])
        actions = _attempt(self._new(form), self._episode)
        return None if actions is None else actions[:, :, : self._few]

    def _refusal(self, errors: dict[Form, Exception]) -> Exception:
        """The policy's own error, unless it may come from a shape that the policy cannot take."""
        found = " ".join(f"For {f.value}: {type(e).__name__}: {e}" for f, e in errors.items())
        is_always_the_same = len({str(error) for error in errors.values()}) == 1
        likeliest = [errors.get(Form.AGENT), errors.get(Form.TEAM, errors.get(Form.DICT))]
        own = [error for error in likeliest if error and raised_by_policy(error)]
        for error in own:
            if is_always_the_same or not isinstance(error, SHAPE_ERRORS):
                error.add_note(f"No form of observation works. {found}")
                return error
        n, du = len(self._setting.agents), self._setting.batch.problem.du
        size = self._setting.width or self._setting.batch.row_size
        refusal = MfgymError(
            f"policy: expected it to map one agent's observation ({size},) to ({du},), or the "
            f"team's ({n * size},) to ({n * du},). {found}"
        )
        refusal.__cause__ = own[0] if own else None
        return refusal


def made_up_episode(setting: Setting, length: int, seed: int = 0) -> Observations:
    """The agents' observations (steps, 1, agents, size) under random actions."""
    batch, n = setting.batch, setting.batch.problem.n_agents
    length = min(length, max(MOST_NUMBERS // (n * batch.row_size), 3), batch.episode_steps)
    space = batch.action_space(n)
    space.seed(seed)
    episode = [batch.reset([seed])]
    while len(episode) < length:
        observations = batch.step(space.sample().reshape(1, n, batch.problem.du)).rows
        if len(episode) > 2 and abs(observations).max() > MOST_GROWTH * np.abs(episode[:3]).max():
            break
        episode.append(observations)
    return np.array(episode)[:, :, setting.agents]


def steps(adapter: Adapter, episode: Observations) -> Iterator[NDArray[Any]]:
    """Each step's actions. The global generators start from the step's number."""
    state = None
    with keeping_generators(), np.errstate(all="ignore"):
        for t, observations in enumerate(episode):
            seed_generators(t)
            if t == 0:
                adapter.reset()
            actions, state = adapter.act(observations, state, t == 0)
            yield actions


def _play(adapter: Adapter, episode: Observations) -> NDArray[Any]:
    return np.array(list(steps(adapter, episode)))


def _attempt(adapter: Adapter, episode: Observations) -> NDArray[Any] | None:
    with suppress(Exception):
        return _play(adapter, episode)
    return None


def alike(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Equal but for the rounding of float32, which differs between a batch and a single call."""
    first, second = np.nan_to_num(first), np.nan_to_num(second)
    return bool((abs(first - second) <= 1e-4 * abs(first) + 1e-5 * abs(first).max()).all())


def reads_other_agents(adapter: Adapter) -> bool | None:
    """Replay an episode with other agents' private columns replaced, and see if an action moves.

    None if that cannot tell: the policy fails on the episode, or its noise differs between replays.
    """
    if not adapter.sees_team:
        return False
    snapshot, setting = Snapshot(adapter), adapter.setting

    def replay(episode: Observations) -> tuple[NDArray[Any], list[Any]]:
        """The actions, and a trace of how many random numbers were drawn."""
        played = snapshot.copy()
        results = [(actions, hash(generator_states())) for actions in steps(played, episode)]
        actions, draws = zip(*results, strict=True)
        return np.array(actions), [draws, Snapshot(played).generator_states()]

    episode, other = (made_up_episode(setting, CHECK_STEPS, seed) for seed in (0, 1))
    episode, other = episode[: len(other)], other[: len(episode)]
    try:
        actions, draws = replay(episode)
        if not alike(actions, replay(episode)[0]):
            return None
        for kept in _halves(len(setting.agents)):
            mixed = np.where(~kept[:, None] & setting.batch.private_columns, other, episode)
            moved, their_draws = replay(mixed)
            if not alike(actions[:, :, kept], moved[:, :, kept]):
                return True if their_draws == draws else None
    except Exception:  # made-up observations may be ones that the policy rejects
        return None
    return False


def _halves(n: int) -> Iterator[NDArray[np.bool_]]:
    """Sets of agents such that, of any two, some set holds the first and not the second."""
    for bit in range((n - 1).bit_length()):
        half = (np.arange(n) >> bit) % 2 == 0
        yield from (half, ~half)
