"""One call to a user's function, `predict` method or torch module."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.actor import POLICY_NOTE
from mfgym.actors.policy_memory import Memory
from mfgym.actors.signature import EXTRAS, needs_no_arguments, signature_of
from mfgym.envs.actions import as_array
from mfgym.errors import MfgymError


class Call:
    """Passes the observation, and whichever of `EXTRAS` the policy takes.

    With `tensors`, observations go in as torch tensors. A torch module is in evaluation mode
    during a deterministic call.
    """

    def __init__(self, policy: Any, deterministic: bool, tensors: bool = False) -> None:
        self.policy, self.deterministic, self.tensors = policy, deterministic, tensors
        self._function = getattr(policy, "predict", policy)
        if not callable(self._function):
            raise MfgymError(
                "policy: expected a policy's name, a function, an object with predict(), or a "
                f"dict of those by agent or by type, got {policy!r}."
            )
        self._owner = _owner_of(policy)
        self._module = self._owner if is_module(self._owner) else None
        self._signature = signature_of(self._function, hasattr(policy, "predict"))
        reset = getattr(self._owner, "reset", None)
        self.can_reset, self._has_reset = callable(reset) and needs_no_arguments(reset), False

    @classmethod
    def of(cls, policy: Any, deterministic: bool) -> list["Call"]:
        """The calls that a policy may want, the likeliest first: with arrays or with tensors."""
        wants_tensors = is_module(_owner_of(policy)) and not hasattr(policy, "predict")
        choices = [wants_tensors, not wants_tensors] if "torch" in sys.modules else [False]
        return [cls(policy, deterministic, tensors) for tensors in choices]

    def reset(self) -> None:
        """Call the policy's `reset()`, unless that turns out to draw a network's weights anew."""
        if not self.can_reset:
            return
        before = None if self._has_reset or "torch" not in sys.modules else Memory(self._owner)
        with _noting_errors(", in its reset()."):
            self._owner.reset()
        self._has_reset = True
        if before is not None and before.changed_weights():
            before.restore()
            self.can_reset = False

    def __call__(self, observation: Any, state: Any, starts: NDArray[np.bool_]) -> Any:
        """The policy's own result."""
        state = self._signature.first_state if state is None else state
        extras = dict(zip(EXTRAS, (state, starts, self.deterministic), strict=True))
        keywords = {name: extras[name] for name in self._signature.extras}
        given = "a dict" if isinstance(observation, dict) else f"shape {observation.shape}"
        with _noting_errors(f", given an observation of {given}."):
            if not self.tensors and self._module is None:
                return self._function(observation, **keywords)
            with sys.modules["torch"].no_grad(), self._evaluating():
                given = self._as_tensor(observation) if self.tensors else observation
                return self._function(given, **keywords)

    def split(self, result: Any, size: int, du: int) -> tuple[Any, Any]:
        """(action, state), where an action has `size` numbers. A pair may be the action itself."""
        if not (isinstance(result, tuple) and len(result) == 2):
            return result, None
        takes_state, unfed = "state" in self._signature.extras, self._signature.unfed
        may_be_action = not takes_state or size == du
        if may_be_action and not hasattr(result[0], "keys") and as_array(result[0]).size != size:
            return result, None
        if result[1] is not None and unfed and not takes_state:
            raise MfgymError(
                f"policy: it returns a second value and takes {unfed[0]!r}, which looks "
                "like its memory, but only a parameter named 'state' is fed back. Rename it, or "
                "return the action alone."
            )
        return result[0], result[1]

    def _as_tensor(self, observation: Any) -> Any:
        if isinstance(observation, dict):
            return {name: self._as_tensor(row) for name, row in observation.items()}
        tensor = sys.modules["torch"].from_numpy(observation)
        weights = () if self._module is None else self._module.parameters()
        return tensor.to(next((w for w in weights if w.is_floating_point()), tensor))

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        parts = self._module.modules() if self._module is not None and self.deterministic else ()
        training = [part for part in parts if part.training]
        for part in training:
            part.training = False
        try:
            yield
        finally:
            for part in training:
                part.training = True


def _owner_of(policy: Any) -> Any:
    """The object behind a bound method or a partial, or else the policy itself."""
    return (
        _owner_of(policy.func)
        if isinstance(policy, partial)
        else getattr(policy, "__self__", policy)
    )


def is_module(policy: Any) -> bool:
    """Whether this is a torch module, without importing torch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def checked_actions(action: Any, lead: tuple[int, ...], agents: int, du: int) -> NDArray[Any]:
    """Accept (*lead, agents du) or (*lead, agents, du), less any axes of 1: never a transpose."""
    wanted = (*lead, agents * du)
    try:
        array = as_array(action)
    except ValueError:  # ragged
        array = np.array(None)
    forms = [tuple(size for size in form if size != 1) for form in (wanted, (*lead, agents, du))]
    if array.dtype.kind not in "fiu" or array.squeeze().shape not in forms:
        came = f"{array.dtype} of shape {array.shape}"
        raise MfgymError(
            f"policy: expected real actions of shape {wanted}, got "
            f"{type(action).__name__ if array.dtype == object else came}."
        )
    return array


@contextmanager
def _noting_errors(where: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        error.add_note(POLICY_NOTE + where)
        raise
