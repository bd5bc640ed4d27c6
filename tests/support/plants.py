"""Physical plants, as (A, B, C) of dx/dt = A x + B u with an output C x."""

import warnings
from functools import reduce

import numpy as np
from scipy.linalg import expm
from scipy.signal import BadCoefficients, cont2discrete, tf2ss


def _links(stiffness):
    """The stiffness matrix of a line of points. The first and last links end at walls."""
    inner = np.diag(stiffness[1:-1], 1)
    return np.diag(stiffness[:-1] + stiffness[1:]) - inner - inner.T


def _mechanical(mass, damping, stiffness, pushed, measured):
    """Positions, and then speeds."""
    one = np.eye(len(mass))
    A = np.block([[0 * one, one], [-stiffness / mass[:, None], -damping / mass[:, None]]])
    B = np.vstack([0 * one, one / mass[:, None]])[:, pushed]
    return A, B, np.hstack([one, 0 * one])[measured]


def chain(size, random):
    """Masses and springs between two walls, pushed at one end and measured at the other."""
    n = size // 2
    springs = _links(random.uniform(0.5, 2, n + 1))
    return _mechanical(random.uniform(0.5, 2, n), 0.1 * np.eye(n), springs, [0], [n - 1])


def shaft(size, random):
    """Discs on a shaft that is free to turn, so its angle is a pole at 0."""
    n = size // 2
    springs = _links(np.r_[0, random.uniform(5, 20, n - 1), 0])
    damping = 0.02 * springs + 0.05 * np.eye(n)
    return _mechanical(random.uniform(0.5, 2, n), damping, springs, [0], [n - 1])


def beam(size, random):
    """Bending between two pins. Its stiffness spans several orders of magnitude."""
    n = size // 2
    curvature = _links(np.ones(n + 1))
    bending = random.uniform(5, 20) * curvature @ curvature
    return _mechanical(np.ones(n), 0.01 * bending + 0.02 * np.eye(n), bending, [0], [n - 1])


def rod(size, random):
    """Heat in a line of cells with cold ends, heated at one end and measured at the other."""
    one = np.eye(size)
    return -_links(random.uniform(2, 8, size + 1)), one[:, :1], one[-1:]


def tanks(size, random):
    """Each tank drains into the next, and nothing flows back."""
    drain, one = random.uniform(0.5, 2, size), np.eye(size)
    return np.diag(drain[:-1], -1) - np.diag(drain), one[:, :1], one[-1:]


FAMILIES = {family.__name__: family for family in (chain, shaft, beam, rod, tanks)}


def unstable(A, rate):
    """With the same growth added to every mode, so that the slowest grows at `rate`."""
    return A + (rate - np.linalg.eigvals(A).real.max()) * np.eye(len(A))


def sampled(A, B, dt):
    """With a zero-order hold."""
    size, actions = np.shape(B)
    step = expm(dt * np.pad(np.hstack([A, B]), ((0, actions), (0, 0))))
    return step[:size, :size], step[:size, size:]


def free_chain(masses, random):
    """(A, B) of masses that only springs and dampers join, so that they can drift together."""
    springs = _links(np.r_[0, random.uniform(0.5, 2, masses - 1), 0])
    return _mechanical(random.uniform(0.5, 2, masses), 0.05 * springs, springs, [0], [0])[:2]


def _modes(order, random):
    """Lightly damped pairs of poles, and a real one if the order is odd."""
    pairs = [[1, 0.1 * w, w**2] for w in random.uniform(0.5, 6, order // 2)]
    return reduce(np.polymul, pairs, np.poly([-1] * (order % 2)))


DENOMINATORS = {
    "equal lags": lambda order, random: np.poly([-1] * order),
    "lags": lambda order, random: np.poly(-random.uniform(0.3, 4, order)),
    "modes": _modes,
    "integrator": lambda order, random: np.poly([0, *-random.uniform(0.5, 3, order - 1)]),
    "unstable": lambda order, random: np.poly([0.2, *-random.uniform(0.5, 3, order - 1)]),
}


def companion(family, order, dt):
    """(A, B, C) of a sampled transfer function, in the form that tf2ss gives."""
    denominator = DENOMINATORS[family](order, np.random.default_rng(order))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BadCoefficients)  # they are the point
        above, below, _ = cont2discrete(([abs(denominator[-1]) or 1.0], denominator), dt)
        return tf2ss(above.ravel()[1:], below)[:3]
