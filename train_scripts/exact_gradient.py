"""Gradient descent on a linear policy's exact cost, from zero gains to the Riccati gains.

Run: python train_scripts/exact_gradient.py [PROBLEM ...]
"""

import sys

import numpy as np

import mfgym
from mfgym.control.linear import LinearGains, linear_cost, linear_gradient, optimal_gains


def flat(gains: LinearGains) -> np.ndarray:
    return np.concatenate([array.ravel() for array in gains.arrays])


def descend(problem: mfgym.Problem, limit: int = 5000) -> tuple[LinearGains, int]:
    """Return the gains at which the gradient vanishes, and the number of steps taken."""
    gains = LinearGains.zeros(problem, time_varying=True)
    gradient, costs, step = linear_gradient(problem, gains), [linear_cost(problem, gains)], 1e-3
    for count in range(limit):
        if np.abs(flat(gradient)).max() < 1e-6:
            return gains, count
        # Halve the step until it beats the worst recent cost. Unstable gains cost inf.
        while (cost := linear_cost(problem, gains.moved(gradient, -step))) > max(costs[-10:]):
            step /= 2
        gains, before = gains.moved(gradient, -step), flat(gradient)
        gradient = linear_gradient(problem, gains)
        costs.append(cost)
        # Barzilai and Borwein's step size: z barely varies, so Kz and k are hard to tell apart,
        # and a fixed step crawls.
        change = before - flat(gradient)
        step = step * (before @ change) / (change @ change) if before @ change > 0 else 2 * step
    raise SystemExit(f"The gradient has not vanished after {limit} steps.")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["Coupled", "CommonNoise"]:
        problem = mfgym.load(name)
        solution = mfgym.solve(problem)
        gains, steps = descend(problem)
        error = np.abs(flat(gains) - flat(optimal_gains(solution))).max()
        print(
            f"{name}: cost {linear_cost(problem, gains):.6f} after {steps} steps "
            f"(optimum {solution.optimal_cost:.6f}); largest error in a gain {error:.1e}"
        )
