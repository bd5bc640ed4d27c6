"""A small network with its own Adam, in NumPy, so that a check of these learners takes seconds."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
HIDDEN: int = 16
MOMENTUM: float = 0.9
SECOND_MOMENT_DECAY: float = 0.999


class Network:
    """One hidden layer of tanh units beside a linear path. Its outputs begin at 0."""

    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        first = rng.normal(size=(inputs + 1, HIDDEN)) / (inputs + 1) ** 0.5
        self.weights = [first, np.zeros((inputs + 1 + HIDDEN, outputs))]
        self._means = [np.zeros_like(each) for each in self.weights]
        self._squares = [np.zeros_like(each) for each in self.weights]
        self._steps = 0

    def __call__(self, inputs: Array) -> Array:
        return self._features(inputs) @ self.weights[1]

    def descend(self, inputs: Array, output_gradients: Array, learning_rate: float) -> None:
        """One step of Adam, from the loss's gradient by each of these inputs' outputs."""
        features = self._features(inputs)
        units, biased_inputs = features[:, :HIDDEN], features[:, HIDDEN:]
        unit_gradients = output_gradients @ self.weights[1][:HIDDEN].T * (1 - units**2)
        gradients = biased_inputs.T @ unit_gradients, features.T @ output_gradients
        self._steps += 1
        for weights, mean, square, gradient in zip(
            self.weights, self._means, self._squares, gradients, strict=True
        ):
            mean += (1 - MOMENTUM) * (gradient - mean)
            square += (1 - SECOND_MOMENT_DECAY) * (gradient**2 - square)
            size = np.sqrt(square / (1 - SECOND_MOMENT_DECAY**self._steps)) + 1e-8
            weights -= learning_rate * mean / (1 - MOMENTUM**self._steps) / size

    def _features(self, inputs: Array) -> Array:
        biased = np.concatenate([inputs, np.ones((*inputs.shape[:-1], 1))], axis=-1)
        return np.concatenate(
            [np.tanh(biased @ self.weights[0], dtype=np.float32), biased], axis=-1
        )
