"""Least squares of outputs on inputs and a constant, from running sums."""

from typing import NamedTuple

import numpy as np

from mfgym.algebra.matrices import inverse_where_varied
from mfgym.problem import Array

RESOLUTION = 1e-5  # variation below this share of an input's size is float32 rounding
_FLOAT64 = 1e-13  # and below this share of its distance from the origin, that of the simulator


class Fit(NamedTuple):
    """outputs = gain inputs + constant + a residual."""

    gain: Array  # zero along inputs that never varied
    constant: Array
    residual: Array  # its covariance
    outputs_mean: Array
    outputs_covariance: Array
    inputs_mean: Array
    inputs_covariance: Array
    seen: Array  # projects inputs on the directions in which they varied
    rank: int  # how many those are
    leverage: float  # the squared distance of zero from the inputs, in standard deviations


class Regression:
    def __init__(self, inputs: int, outputs: int) -> None:
        self._inputs, self._count = inputs, 0
        self._mean = np.zeros(inputs + outputs)
        self._scatter = np.zeros((inputs + outputs, inputs + outputs))

    def add(self, inputs: Array, outputs: Array) -> None:
        """Merge in samples, components first, by Chan's update, which keeps small variances."""
        samples = np.concatenate([inputs, outputs]).reshape(len(self._mean), -1)
        count, mean = samples.shape[1], samples.mean(axis=1)
        centred, shift = samples - mean[:, None], mean - self._mean
        share = count / (self._count + count)
        self._scatter += centred @ centred.T + self._count * share * np.outer(shift, shift)
        self._mean += share * shift
        self._count += count

    def solve(self, offset: Array | None, scale: Array) -> Fit:
        """`scale` is the inputs' typical size. With an `offset`, float32 rows held them less it."""
        m, covariance = self._inputs, self._scatter / self._count
        inputs, cross, outputs = covariance[:m, :m], covariance[m:, :m], covariance[m:, m:]
        mean = self._mean[:m]
        sizes = np.sqrt(np.diag(inputs) + (0 if offset is None else mean - offset) ** 2 + scale**2)
        inverse, rank = inverse_where_varied(inputs, RESOLUTION * sizes + _FLOAT64 * abs(mean))
        gain = cross @ inverse
        return Fit(
            gain=gain,
            constant=self._mean[m:] - gain @ self._mean[:m],
            residual=outputs - gain @ cross.T,
            outputs_mean=self._mean[m:],
            outputs_covariance=outputs,
            inputs_mean=self._mean[:m],
            inputs_covariance=inputs,
            seen=inputs @ inverse,
            rank=rank,
            leverage=float(self._mean[:m] @ inverse @ self._mean[:m]),
        )
