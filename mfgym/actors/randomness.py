"""The global generators of Python, NumPy and torch, which stochastic policies draw on."""

import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


def seed_generators(seed: int) -> None:
    """Seed all three. Torch is left out unless the user has imported it."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed)


def generator_states() -> bytes:
    """Equal for equal states of all three."""
    torch = sys.modules.get("torch")
    ours = pickle.dumps((random.getstate(), np.random.get_state()))
    return ours + (torch.get_rng_state().numpy().tobytes() if torch else b"")


@contextmanager
def keeping_generators() -> Iterator[None]:
    """Put the generators back afterwards, whatever has drawn from them or seeded them."""
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
            undo.enter_context(torch.random.fork_rng(devices=list(gpus)))
        yield


@contextmanager
def seeded_generators(seed: int) -> Iterator[None]:
    """Seed the generators for a while. They are not those of a training run with this seed."""
    with keeping_generators():
        seed_generators(int(np.random.SeedSequence([seed, 0x5EED]).generate_state(1)[0]))
        yield
