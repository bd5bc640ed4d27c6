"""Noise of mean 0 and variance 1 from a JAX key, and a branch that skips drawing it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.polynomial import polyval

from mfgym.envs.noise import SCALES, STUDENT_DEGREES

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# The Taylor coefficients of cosine and sine, interleaved, and good to 1e-10 from -pi to pi.
# JAX's own cosine and sine are not vectorised.
_SERIES = np.array([(-1) ** (power // 2) / math.factorial(power) for power in range(22)])
_LANES = 8  # SIMD lanes: a processor takes this many numbers at once, and any rest one by one


def draw(key: jax.Array, stream: Any, count: int, distribution: str, dtype: str) -> jax.Array:
    """Each `stream` above 0 is independent of the others, and of all that JAX draws from `key`."""
    stream = jnp.asarray(stream, jnp.uint32)
    if distribution == "gaussian":
        return _normal(key, stream, count, dtype)
    key = jax.random.fold_in(key, ~stream)  # clear of the small numbers that `split` folds in
    if distribution == "uniform":
        numbers = jax.random.uniform(key, (count,), dtype, -1, 1)
    elif distribution == "laplace":
        numbers = jax.random.laplace(key, (count,), dtype)
    else:
        numbers = jax.random.t(key, STUDENT_DEGREES, (count,), dtype)
    return SCALES[distribution] * numbers


def _normal(key: jax.Array, stream: jax.Array, count: int, dtype: str) -> jax.Array:
    words = jax.random.key_data(key)
    if words.shape != (2,):  # a key of another generator
        words = jax.random.bits(key, (2,), jnp.uint32)
    pairs = (count + 1) // 2
    if pairs > _LANES:
        pairs += -pairs % _LANES
    # Always needed. The branch keeps the compiler from drawing them anew wherever they are used.
    needed = jax.lax.optimization_barrier(stream) > 0
    points = only_if(needed, lambda inputs: _points(*inputs, pairs, dtype), (words, stream))
    return jnp.concatenate([points.real, points.imag])[:count]


@jax.jit(static_argnums=(2, 3))  # so that it is traced once
def _points(words: jax.Array, stream: jax.Array, pairs: int, dtype: str) -> jax.Array:
    """Pairs of normal numbers. As one complex array they compile to one loop, and not to three."""
    random_words = threefry(words, stream, jnp.arange(pairs, dtype=jnp.uint32))
    return jax.lax.complex(*normal_pair(*random_words, dtype))


def threefry(key: jax.Array, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """JAX's own generator, Threefry-2x32, from two counters to two random words.

    On a CPU JAX runs its rounds as a loop over memory. Written out, they are three times as fast.
    """
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = first + words[0], second + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = first ^ (second << bits | second >> (32 - bits))
        first, second = first + words[group % 3], second + words[(group + 1) % 3] + group
    return first, second


def normal_pair(first: jax.Array, second: jax.Array, dtype: str) -> tuple[jax.Array, jax.Array]:
    """Two independent normal numbers from two random words, by Box and Muller's method."""
    radius = jnp.sqrt(-2 * jnp.log((first.astype(dtype) + 0.5) * 2.0**-32))
    angle = second.astype(jnp.int32).astype(dtype) * (np.pi * 2.0**-31)
    cosine = polyval(angle**2, _SERIES[0::2].astype(dtype))
    sine_over_angle = polyval(angle**2, _SERIES[1::2].astype(dtype))
    return radius * cosine, radius * angle * sine_over_angle


def only_if(needed: jax.Array, make: Callable[[Any], Any], inputs: Any) -> Any:
    """`make(inputs)`, or perhaps zeros if it is not `needed`.

    Under `vmap` a plain `cond` runs both branches, and every step would pay for a reset. Here a
    batch skips it unless one of its envs needs it. JAX cannot do so on an explicit mesh of devices.
    """
    if any(jax.typeof(each).sharding.mesh.explicit_axes for each in jax.tree.leaves(inputs)):
        return make(inputs)

    @jax.custom_batching.custom_vmap
    def maybe(needed: jax.Array, inputs: Any) -> Any:
        def zeros(inputs: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(make, inputs))

        return jax.lax.cond(needed, make, zeros, inputs)

    @maybe.def_vmap
    def batched(size: int, is_batched: list[Any], needed: jax.Array, inputs: Any) -> Any:
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, is_batched[1])
        made = only_if(needed.any(), jax.vmap(make, (axes,), axis_size=size), inputs)
        return made, jax.tree.map(lambda _: True, made)

    return maybe(needed, inputs)
