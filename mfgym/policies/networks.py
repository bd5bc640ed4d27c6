"""Torch modules are played in evaluation mode and without compiling, and then left as they were.

The modules that a policy is known to hold are prepared at once. A global hook meets any other when
it is first called. Several threads may score at the same time, so whatever is changed is counted,
and the last score to need it puts it back.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

Undo = Callable[[], object]


@dataclass
class _Change:
    undo: Undo
    users: int = 0


_changes: dict[Hashable, _Change] = {}
_lock = threading.RLock()
_this_thread = threading.local()  # its `evaluation`, while it scores


def is_torch(value: Any, *path: str) -> bool:
    """Whether it is an instance of torch's class at this path, without importing torch."""
    found = sys.modules.get("torch")
    for name in path if found else ():
        found = getattr(found, name)
    return isinstance(found, type) and isinstance(value, found)


def is_training(module: Any) -> bool:
    """A frozen TorchScript module has no mode."""
    return any(getattr(part, "training", False) for part in module.modules())


@contextmanager
def evaluating(modules: Iterable[Any], deterministic: bool, watch: bool = True) -> Iterator[None]:
    """Modes change only if `deterministic`. Without `watch`, no module but these will run."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    with ExitStack() as stack:
        evaluation = _Evaluation(stack, deterministic)
        if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
            evaluation.change("compiler", _stop_compiling)
        for module in modules:
            evaluation.meet(module)
        if watch:
            outer = getattr(_this_thread, "evaluation", None)
            stack.callback(setattr, _this_thread, "evaluation", outer)
            _this_thread.evaluation = evaluation
            evaluation.change("hook", _watch_modules)
        yield


class _Evaluation:
    def __init__(self, stack: ExitStack, deterministic: bool) -> None:
        self._stack, self._deterministic = stack, deterministic
        self.met: dict[int, Any] = {}  # it holds them, so that no id is used again

    def change(self, key: Hashable, make: Callable[[], Undo]) -> None:
        """Make a change unless it is in force already, and keep it until this score ends."""
        with _lock:
            if key not in _changes:
                _changes[key] = _Change(make())
            _changes[key].users += 1
        self._stack.callback(_release, key)

    def meet(self, module: Any) -> None:
        if id(module) in self.met:
            return
        parts = [part for part in module.modules() if id(part) not in self.met]
        tensors = [buffer for part in parts for buffer in part._buffers.values()]
        if self._deterministic and any(map(_has_own_modes, parts)):  # as LoRA merges its weights
            tensors += module.parameters()
        for part in parts:
            self.met[id(part)] = part
            self.change(id(part), partial(_keep_attributes, part))
        for tensor in tensors:
            if type(tensor).__name__ in ("Tensor", "Parameter") and not tensor.is_sparse:
                self.change(id(tensor), partial(_keep_values, tensor))
        if self._deterministic:
            self.change((id(module), "mode"), partial(_set_evaluation_mode, module))


def _release(key: Hashable) -> None:
    with _lock:
        _changes[key].users -= 1
        if not _changes[key].users:
            _changes.pop(key).undo()


def _has_own_modes(module: Any) -> bool:
    plain = sys.modules["torch"].nn.Module
    return type(module).train is not plain.train or type(module).eval is not plain.eval


def _set_evaluation_mode(module: Any) -> Undo:
    was_training = getattr(module, "training", False)
    if is_training(module):
        _switch(module, "eval")
    return partial(_switch, module, "train") if was_training else lambda: None


def _switch(module: Any, mode: str) -> None:
    try:
        getattr(module, mode)()
    except NotImplementedError:  # an exported part has the mode that it was exported in
        for child in module.children():
            _switch(child, mode)


def _keep_attributes(module: Any) -> Undo:
    attributes, buffers = dict(vars(module)), dict(module._buffers.items())
    was_training = getattr(module, "training", None)  # TorchScript keeps it elsewhere

    def undo() -> None:
        for name in vars(module).keys() - attributes.keys():
            del vars(module)[name]
        vars(module).update(attributes)
        for name, buffer in buffers.items():
            module._buffers[name] = buffer
        if getattr(module, "training", None) != was_training:
            module.training = was_training

    return undo


def _keep_values(tensor: Any) -> Undo:
    values = tensor.detach().clone()

    def undo() -> None:
        if tensor.shape != values.shape:
            tensor.data = values
        elif not tensor.equal(values):
            with sys.modules["torch"].inference_mode():  # the tensor may have been made in it
                tensor.data.copy_(values)

    return undo


def _stop_compiling() -> Undo:
    """Each new shape or mode would use up one of the few compilations that a function may have."""
    stack = ExitStack()
    stack.enter_context(sys.modules["torch"].compiler.set_stance("force_eager"))
    return stack.close


def _watch_modules() -> Undo:
    handle = sys.modules["torch"].nn.modules.module.register_module_forward_pre_hook(_on_call)
    # A compiled module warns of any global hook, that it will be called twice.
    warnings.filterwarnings("ignore", "Using `torch.compile.* when there are global hooks")
    filters: Any = warnings.filters
    ours = filters[0]

    def undo() -> None:
        handle.remove()
        filters[:] = [each for each in filters if each is not ours]

    return undo


def _on_call(module: Any, _arguments: Any) -> None:
    if sys.modules["torch"].compiler.is_compiling():  # as an older torch, with no stance, does
        return
    evaluation = getattr(_this_thread, "evaluation", None)
    if evaluation is not None and id(module) not in evaluation.met:
        evaluation.meet(module)
