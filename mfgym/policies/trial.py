"""Try copies of a policy on a made-up episode, to learn what it does not declare."""

import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.policies.adapter import Adapter, PlayAgain, Setting, raised_by_policy
from mfgym.policies.copies import CannotCopy, Snapshot
from mfgym.policies.function import EachAgent, Form, Function, UnfedMemory, wants_tensors
from mfgym.policies.replay import Outcome, alike, attempt, made_up_episode

MOST_SINGLE_CALLS = 1_000_000  # of a small network, these take about a minute
TRIAL_STEPS = 32
TRIAL_AGENTS = 3
SHAPE_ERRORS = (ValueError, IndexError, TypeError, RuntimeError, AssertionError)
# For each `acts_for`, in the order in which they are tried.
FORMS = {
    "agent": [Form.AGENT, Form.AGENTS],
    "team": [Form.TEAM, Form.TEAMS, Form.AGENTS],
    "dict": [Form.DICT],
    None: list(Form),
}
COPIED = "it has memory or a reset(), so each agent had a copy of it"
SHARED_PARTS = "the copies shared any part of type {}, in which a trial found no memory"
NOT_COPIED = "calling does not change it, so all agents shared it"
SKIPPED_RESET = "its reset() sets its weights anew, and was not called"
STACKED = (
    f"it acts alike on a stack of observations, and got those to save {MOST_SINGLE_CALLS:,} calls"
)
CARRIED_OVER = (
    "the policy changes as it runs and has no reset() without arguments, so each episode began "
    "with what the one before had left in it"
)
UNSEEDED = (
    "the policy gave other actions for the same observations and seed. If that is unseeded noise, "
    "the score is right. If it is memory kept inside a library, the score is not: keep the memory "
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

    changes = trial.changes_when_called(form)
    setting.generators.check(lambda: trial.attempt(form))
    trial.check_copies(form)
    agreeing = trial.agreement_with(form)
    rivals = [rival for rival, agrees in agreeing.items() if not agrees]
    if rivals and acts_for is None:
        setting.notes.append(
            f"the policy was given {form.value}. It also takes {rivals[0].value}, and then acts "
            'otherwise. Say which is meant with acts_for="agent" or acts_for="team"'
        )
    if changes and not function.can_reset:
        setting.notes.append(CARRIED_OVER)

    if form is not Form.AGENT or len(setting.agents) == 1:
        if form is Form.AGENTS:
            function.acts_for = acts_for or ("agent" if trial.takes_any_stack() else "team")
        if changes and not (setting.is_in_a_dict or trial.may_play_original(form)):
            setting.assumed.append("calling changes it, so a copy of it was played")
            copy = trial.function(trial.snapshot.copy(), form, setting)
            copy.acts_for = function.acts_for
            return copy
        setting.assumed.append("one call serves all its agents, so they needed no copies")
        return function
    if changes or function.can_reset:
        if trial.copies_make_the_same_noise():
            setting.notes.append(SAME_NOISE)
        return _OneForEach(trial, setting).with_copies()
    calls = setting.episodes * setting.batch.episode_steps * len(setting.agents)
    if calls > MOST_SINGLE_CALLS and agreeing.get(Form.AGENTS):
        setting.assumed.append(STACKED)
        return trial.function(policy, Form.AGENTS, setting)
    shared = function if setting.is_in_a_dict else None
    return _OneForEach(trial, setting).sharing(shared)


def skip_reset_of_weights(adapter: Adapter) -> None:
    """Switch off a reset() that sets a torch parameter which no call changes: that is no memory."""
    if not adapter.can_reset:
        return
    snapshot = Snapshot(adapter)
    if not snapshot.torch_parameters:
        return
    tried = snapshot.copy()
    weights = Snapshot(tried).torch_parameters
    at_first = [each.detach().clone() for each in weights]
    with adapter.setting.generators.kept():
        tried.reset()
    after_reset = [each.detach().clone() for each in weights]
    tried.can_reset = False
    episode = made_up_episode(adapter.setting, TRIAL_STEPS)
    is_for_one = isinstance(adapter, Function) and adapter.form is Form.AGENT
    attempt(tried, episode[:, :, :1] if is_for_one else episode)
    if any(
        now.equal(reset) and not now.equal(first)
        for now, reset, first in zip(weights, after_reset, at_first, strict=True)
    ):
        adapter.can_reset = False
        adapter.setting.assumed.append(SKIPPED_RESET)


class _OneForEach:
    """Builds an `EachAgent`, and after each episode checks that what its agents share is unchanged.

    Memory may change only now and then, as behind a dead band, and a trial can miss that.
    """

    def __init__(self, trial: "_Trial", setting: Setting) -> None:
        self._trial, self._setting = trial, setting
        self._adapter = EachAgent([], setting)

    def with_copies(self) -> EachAgent:
        self._adapter.functions = self._copies()
        self._setting.assumed.append(COPIED)
        if self._trial.uncopied:
            self._setting.assumed.append(SHARED_PARTS.format(self._trial.uncopied))
        self._setting.after_episode.append(self._check_weights)
        return self._adapter

    def sharing(self, function: Function | None) -> EachAgent:
        """All agents call `function`, or else one copy."""
        trial, setting = self._trial, self._setting
        shared = function or trial.function(trial.snapshot.copy(), Form.AGENT, setting)
        self._adapter.functions = [shared] * len(setting.agents)
        self._unused = Snapshot(shared)
        self._fingerprint = self._unused.fingerprint()
        setting.assumed.append(NOT_COPIED)
        setting.after_episode.append(self._check_shared)
        return self._adapter

    def _copies(self) -> list[Function]:
        return self._trial.copies(self._setting.agents, self._setting)

    def _check_weights(self) -> None:
        if self._trial.snapshot.find_writes():
            self._adapter.functions = self._copies()
            raise PlayAgain

    def _check_shared(self) -> None:
        setting = self._setting
        if Snapshot(self._adapter.functions[0]).fingerprint() == self._fingerprint:
            return
        setting.after_episode.remove(self._check_shared)
        setting.notes.append(CARRIED_OVER)
        if setting.is_in_a_dict:  # where another of the policies may have changed it
            setting.notes.append("to give each agent its own copy of a policy, give that a reset()")
            return
        setting.assumed.remove(NOT_COPIED)
        self.with_copies()
        raise PlayAgain


class _Trial:
    def __init__(self, policy: Any, setting: Setting) -> None:
        self.snapshot = Snapshot(policy)
        names = {type(part).__name__ for part in self.snapshot.shared_state}
        self.uncopied = " or ".join(sorted(names))  # the types of the parts that copies share
        self.tensors = wants_tensors(policy)
        self.may_reset = True
        self._notes = setting.notes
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
                outcome = self.attempt(form, self._episode_for(form)[:1].repeat(teams, axis=1))
                if isinstance(outcome, UnfedMemory):
                    raise outcome
                if not isinstance(outcome, Exception):
                    return form
                errors.setdefault(form, outcome)
        raise self._refusal(errors)

    def copies(self, agents: Iterable[int], setting: Setting) -> list[Function]:
        return [self.function(each, Form.AGENT, setting) for each in self.snapshot.copies(agents)]

    def attempt(self, form: Form, episode: Observations | None = None) -> Outcome:
        """What a new copy does."""
        return attempt(self._new(form), self._episode_for(form) if episode is None else episode)

    def takes_any_stack(self) -> bool:
        outcome = self.attempt(Form.AGENTS, self._episode[:1, :, [0] * self._odd])
        return not isinstance(outcome, Exception)

    def agreement_with(self, form: Form) -> dict[Form, bool]:
        """For each form of agents' observations that works too, whether it acts the same."""
        if form is Form.AGENTS or len(self._setting.agents) == 1:
            return {}
        if form is Form.AGENT and not self.takes_any_stack():
            return {}
        chosen = self._first_agents_actions(form)
        if isinstance(chosen, Exception):
            return {}
        rivals = [rival for rival in FORMS["agent"] if rival is not form]
        outcomes = {rival: self._first_agents_actions(rival) for rival in rivals}
        return {
            rival: alike(chosen, outcome)
            for rival, outcome in outcomes.items()
            if not isinstance(outcome, Exception)
        }

    def check_copies(self, form: Form) -> None:
        """Refuse copies that share memory: they act otherwise in turn, or beside each other."""
        first = self.attempt(form)
        if isinstance(first, Exception):  # made-up observations may be ones that it rejects
            self._notes.append(
                f"it could not be checked whether copies of the policy share memory, since it "
                f"raised {first!r} on a made-up episode"
            )
            return

        def differs(other: Outcome) -> bool:
            return not (isinstance(other, Exception) or alike(first, other[:, :, : first.shape[2]]))

        if form is Form.AGENT:
            copies = [self._new(form) for _ in range(self._few)]
            if not differs(
                attempt(EachAgent(copies, self._setting), self._episode[:, :, : self._few])
            ):
                return
        elif not differs(self.attempt(form)):
            return
        if self.uncopied:
            raise CannotCopy(f"it seems to keep memory in a part of type {self.uncopied}")
        if not differs(self.attempt(form)):
            raise CannotCopy("it keeps memory inside a library, which all its copies would share")
        self._notes.append(UNSEEDED)

    def changes_when_called(self, form: Form) -> bool:
        """It also finds the arrays that are memory."""
        function = self._new(form)
        unused = Snapshot(function)
        fingerprint, changes = unused.fingerprint(), False

        def look() -> None:
            nonlocal changes
            changes = changes or Snapshot(function).fingerprint() != fingerprint
            if changes:
                self.snapshot.find_writes()

        attempt(function, self._episode_for(form), look)  # check_copies reports a failure
        return changes

    def may_play_original(self, form: Form) -> bool:
        """Where calling changes it, as a log does: whether its arrays and its actions stay."""
        function = self._new(form)
        unused = Snapshot(function)
        arrays = unused.checksums()
        first, second = (attempt(function, self._episode) for _ in range(2))
        if isinstance(first, Exception) or isinstance(second, Exception):
            return False
        keeps_arrays = arrays.items() <= Snapshot(function).checksums().items()
        return keeps_arrays and np.array_equal(first, second)

    def copies_make_the_same_noise(self) -> bool:
        """Whether they end up with two random generators in the same state."""
        copies = self.copies(range(2), self._setting)
        attempt(EachAgent(copies, self._setting), self._episode[:1, :, :2])
        one, both = (Snapshot(each).generator_states() for each in (copies[0], copies))
        return any(both.count(state) > one.count(state) for state in one)

    def _new(self, form: Form) -> Function:
        return self.function(self.snapshot.copy(), form, self._setting)

    def _episode_for(self, form: Form) -> Observations:
        return self._episode[:, :, :1] if form is Form.AGENT else self._episode

    def _first_agents_actions(self, form: Form) -> Outcome:
        if form is Form.AGENT:
            copies = self.copies(range(self._few), self._setting)
            return attempt(EachAgent(copies, self._setting), self._episode[:, :, : self._few])
        outcome = self.attempt(form)
        return outcome if isinstance(outcome, Exception) else outcome[:, :, : self._few]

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
