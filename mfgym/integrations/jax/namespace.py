"""JAX's NumPy in one precision, as the `xp` that the shared equations take."""

from typing import Any

import jax
import jax.numpy as jnp

from mfgym.envs.options import dtype_name
from mfgym.errors import MfgymError

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'


class Arrays:
    """The problem's constants are float64, and would otherwise widen a float32 env."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype_name(jnp.result_type(float) if dtype is None else dtype)
        self.check_precision()

    def check_precision(self) -> None:
        """JAX would go on in float32 with no more than a warning."""
        if jax.dtypes.canonicalize_dtype(self.dtype) != self.dtype:
            raise MfgymError(
                f'dtype: "float64" needs JAX\'s 64-bit mode, which is off. Call {ENABLE_X64} first.'
            )

    def asarray(self, values: Any) -> jax.Array:
        return jnp.asarray(values, self.dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as pickle asks for
            raise AttributeError(name)
        return getattr(jnp, name)
