"""Call any kind of policy on a batch of teams."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from mfgym.envs import Batch
from mfgym.errors import MfgymError
from mfgym.policies import RowPolicy
from mfgym.policies.base import Rows
from mfgym.problem import Array

VIEWS = ("team", "agent")
Call = Callable[[Rows, Any, Any], tuple[Any, Any]]  # (observation, state, episode_start)


class Actor:
    """Maps rows (envs, n, row_size) to actions (envs, n, du), and carries the policy's state.

    A policy that does not say whom it acts for is tried on the first observations. One that can
    act for either gets the team's view, which is right for both. It is called on whole batches
    for as long as a spot check shows that to equal one call for each observation.
    """

    def __init__(
        self, policy: Any, batch: Batch, rows: Rows, acts_for: str | None, deterministic: bool
    ) -> None:
        self._call = _as_call(policy, deterministic)
        self._n, self._du = batch.problem.n_agents, batch.problem.du
        # Analytic policies know nothing of the history and Kalman columns that come last.
        self._row_size = batch.layout.row_size if isinstance(policy, RowPolicy) else batch.row_size
        self._batched, self._spot_check = True, False
        declared = _view_from_spaces(policy, batch) or getattr(policy, "acts_for", None)
        view = acts_for or declared
        if view is not None and view not in VIEWS:
            raise MfgymError(f'acts_for: expected "agent" or "team", got {view!r}.')
        if view and declared and hasattr(policy, "predict"):
            self.acts_for: str = view
        else:
            self._probe(rows, (view,) if view else VIEWS if self._n > 1 else ("agent",))
        self.reset()

    def reset(self) -> None:
        """Begin new episodes."""
        self._state: Any = None
        self._states: dict[int, Any] = {}  # when observations are passed one at a time
        self._starting = True

    def __call__(self, rows: Rows) -> Array:
        observations = self._observations(rows)
        if self._batched:
            actions, self._state = self._many(observations, self._state, self._starting)
            if self._spot_check and self._state is None:
                self._batched = self._agrees(observations, actions, self._starting)
        if not self._batched:
            actions = np.empty((len(observations), self._action_size))
            for i, observation in enumerate(observations):
                state = self._states.get(i)
                actions[i], self._states[i] = self._one(observation, state, self._starting)
        self._starting = False
        return actions.reshape(len(rows), self._n, self._du)

    @property
    def _action_size(self) -> int:
        return self._du * (self._n if self.acts_for == "team" else 1)

    def _observations(self, rows: Rows) -> Rows:
        count = len(rows) * (1 if self.acts_for == "team" else self._n)
        return rows[..., : self._row_size].reshape(count, -1)

    def _one(self, observation: Rows, state: Any, starting: bool) -> tuple[Array, Any]:
        action, state = self._call(observation.copy(), state, np.array([starting]))
        return self._shaped(action, observation).reshape(-1), state

    def _many(self, observations: Rows, state: Any, starting: bool) -> tuple[Array, Any]:
        given = observations.copy() if self._spot_check else observations
        actions, state = self._call(given, state, np.full(len(observations), starting))
        return self._shaped(actions, observations), state

    def _shaped(self, action: Any, observation: Rows) -> Array:
        """Accept (..., n du), (..., n, du) or, for one action, (...): never a transpose."""
        action, lead = np.asarray(action), observation.shape[:-1]
        wanted = (*lead, self._action_size)
        forms = (wanted, (*lead, self._action_size // self._du, self._du))
        if action.dtype.kind not in "fiu" or not any(
            action.squeeze().shape == tuple(size for size in form if size != 1) for form in forms
        ):
            raise MfgymError(
                f"policy: for an observation of shape {observation.shape}, expected real actions "
                f"of shape {wanted}, got {action.dtype} of shape {action.shape}."
            )
        return action.reshape(wanted)

    def _agrees(self, observations: Rows, actions: Array, starting: bool) -> bool:
        # The tolerance allows for float32 networks, which round differently in a batch.
        ends = [0, -1]
        alone = np.array([self._one(observations[i], None, starting)[0] for i in ends])
        return np.allclose(alone, actions[ends], rtol=1e-4, atol=1e-5 * np.abs(alone).max())

    def _probe(self, rows: Rows, views: tuple[str, ...]) -> None:
        failures: list[tuple[str, Exception]] = []
        for view in views:
            self.acts_for = view
            observations = self._observations(rows)
            # A batch length that matches no other size, so that no shape fits by accident.
            count = max(observations.shape[1], self._action_size) + 1 if view == "agent" else 2
            count += count in (observations.shape[1], self._action_size)
            observations = observations[np.arange(count) % len(observations)]
            single = _attempt(self._one, observations[0])
            many = _attempt(self._many, observations)
            if not isinstance(single, Exception):
                self._spot_check = True
                self._batched = not isinstance(many, Exception) and self._agrees(
                    observations, many, True
                )
                return
            if not isinstance(many, Exception):
                return
            failures.append((view, single))
        raise MfgymError(
            f"policy: expected it to map one agent's row ({self._row_size},) to ({self._du},), or "
            f"the team's observation ({self._n * self._row_size},) to ({self._n * self._du},). "
            + " ".join(f"For the {view}: {type(e).__name__}: {e}" for view, e in failures)
        ) from failures[-1][1]


def _attempt(method: Callable[..., tuple[Array, Any]], observation: Rows) -> Array | Exception:
    try:
        return method(observation, None, True)[0]
    except Exception as error:  # a user's function may fail in any way on a shape it doesn't take
        return error


def _as_call(policy: Any, deterministic: bool) -> Call:
    function = getattr(policy, "predict", policy)
    if not callable(function):
        raise MfgymError(
            "policy: expected a policy's name, an object with predict() or a function, got "
            f"{policy!r}."
        )
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # some built-in functions have no signature
        parameters = inspect.Signature().parameters
    takes_any = hasattr(policy, "predict") and any(
        parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
    )

    def call(observation: Rows, state: Any, episode_start: Any) -> tuple[Any, Any]:
        extras = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
        result = function(
            observation, **{k: v for k, v in extras.items() if takes_any or k in parameters}
        )
        is_pair = isinstance(result, tuple) and len(result) == 2 and not np.isscalar(result[1])
        return result if is_pair else (result, None)

    return call


def _view_from_spaces(policy: Any, batch: Batch) -> str | None:
    """Whom a model with Gymnasium spaces acts for, after checking that they are the env's."""
    shape = getattr(getattr(policy, "observation_space", None), "shape", None)
    if shape is None:
        return None
    n, size, layout = batch.problem.n_agents, batch.row_size, batch.layout
    if shape not in ((size,), (n * size,)):
        raise MfgymError(
            f"policy: expected a model for observations of shape ({size},) (one agent) or "
            f"({n * size},) (a team of {n}), got {shape}. Score it on the problem, and with the "
            "history and kalman options, that it was trained with."
        )
    view = "agent" if shape == (size,) else "team"
    expected = layout.agent_action_space if view == "agent" else layout.team_action_space
    space = getattr(policy, "action_space", expected)
    if space != expected:
        raise MfgymError(
            f"policy: expected a model with the action space {expected}, got {space}. "
            "Score it on the problem, and with the units, that it was trained with."
        )
    return view
