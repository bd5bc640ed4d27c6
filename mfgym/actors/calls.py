"""One call to a user's function, `predict` method or torch module."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.protocol import POLICY_NOTE
from mfgym.envs.actions import as_array
from mfgym.errors import MfgymError

EXTRAS = ("state", "episode_start", "deterministic")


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
        self._owner = getattr(policy, "__self__", policy)  # of a bound method
        self._module = self._owner if is_module(self._owner) else None
        signed = policy.forward if is_module(self._function) else self._function
        try:
            parameters = inspect.signature(signed).parameters
        except ValueError:  # some built-in functions have no signature
            parameters = inspect.Signature().parameters
        takes_any = hasattr(policy, "predict") and any(
            parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
        )
        self._extras = [name for name in EXTRAS if takes_any or name in parameters]
        second = [*parameters.values()][1:2]
        self._unfed = [p.name for p in second if p.default is None and p.name not in EXTRAS]

    @classmethod
    def of(cls, policy: Any, deterministic: bool) -> list["Call"]:
        """The calls that a policy may want, the likeliest first: with arrays or with tensors."""
        owner = getattr(policy, "__self__", policy)
        wants_tensors = is_module(owner) and not hasattr(policy, "predict")
        kinds = [wants_tensors, not wants_tensors] if "torch" in sys.modules else [False]
        return [cls(policy, deterministic, tensors) for tensors in kinds]

    @property
    def can_reset(self) -> bool:
        return callable(getattr(self._owner, "reset", None))

    def reset(self) -> None:
        if self.can_reset:
            with _noting_errors(", in its reset(), which is called with no arguments."):
                self._owner.reset()

    def __call__(self, observation: Any, state: Any, starts: NDArray[np.bool_]) -> Any:
        """The policy's own result."""
        extras = dict(zip(EXTRAS, (state, starts, self.deterministic), strict=True))
        keywords = {name: extras[name] for name in self._extras}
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
        may_be_action = "state" not in self._extras or size == du
        if may_be_action and not hasattr(result[0], "keys") and as_array(result[0]).size != size:
            return result, None
        if result[1] is not None and self._unfed and "state" not in self._extras:
            raise MfgymError(
                f"policy: it returns a second value and takes {self._unfed[0]!r}, which looks "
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
            object.__setattr__(part, "training", False)  # far quicker than a module's own
        try:
            yield
        finally:
            for part in training:
                object.__setattr__(part, "training", True)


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
    except Exception as error:
        error.add_note(POLICY_NOTE + where)
        raise
