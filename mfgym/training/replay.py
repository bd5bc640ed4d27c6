"""What TD3 has seen so far, as plain arrays, so that a stopped run can go on with it."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from mfgym.errors import MfgymError
from mfgym.output.records import check_version, versioned

_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_RETURN_STATISTICS = ("mean", "var", "count")  # by which the rewards are scaled


def replay_of(model: BaseAlgorithm) -> bytes | None:
    """The content of an .npz file, or None for a learner that keeps no steps."""
    buffer, scaled = getattr(model, "replay_buffer", None), model.get_vec_normalize_env()
    if buffer is None or scaled is None:
        return None
    arrays: dict[str, Any] = {name: getattr(buffer, name)[: buffer.size()] for name in _ARRAYS}
    arrays |= {name: getattr(scaled.ret_rms, name) for name in _RETURN_STATISTICS}
    content = BytesIO()
    np.savez(content, **versioned("run", arrays))
    return content.getvalue()


def restore_replay(model: BaseAlgorithm, path: Path) -> None:
    """Fill a new model's memory, if it has one."""
    buffer, scaled = getattr(model, "replay_buffer", None), model.get_vec_normalize_env()
    if buffer is None or scaled is None:
        return
    try:
        with np.load(path) as arrays:
            check_version("run", arrays["format_version"].item())
            size = len(arrays["rewards"])
            for name in _ARRAYS:
                getattr(buffer, name)[:size] = arrays[name]
            for name in _RETURN_STATISTICS:
                setattr(scaled.ret_rms, name, arrays[name][()])
    except Exception as error:  # a damaged archive can fail in any way
        raise MfgymError(
            f"resume: td3 needs the steps that it has seen, and {path} cannot be read ({error}). "
            "Train again, with --overwrite in place of --resume."
        ) from error
    buffer.full, buffer.pos = size == buffer.buffer_size, size % buffer.buffer_size
