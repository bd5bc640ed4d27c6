"""Gradient descent on a linear policy's exact cost, from zero gains to the Riccati gains.

python train_scripts/exact_gradient.py [PROBLEM ...]
"""

import sys

import numpy as np
from numpy.typing import NDArray

import mfgym
from mfgym.control.linear import LinearGains, linear_cost, linear_gradient, optimal_gains

DEFAULT_TASKS: tuple[str, ...] = ("Coupled", "CommonNoise")
FIRST_STEP_SIZE: float = 1e-3
TOLERANCE: float = 1e-6  # on the gradient's largest entry
RECENT_COSTS: int = 10  # a step may cost no more than the worst of this many before it


def flat(gains: LinearGains) -> NDArray[np.float64]:
    return np.concatenate([array.ravel() for array in gains.arrays])


def descend(problem: mfgym.Problem, limit: int = 5000) -> tuple[LinearGains, int]:
    """Return the gains at which the gradient vanishes, and the number of steps taken."""
    gains = LinearGains.zeros(problem, time_varying=True)
    gradient = linear_gradient(problem, gains)
    costs = [linear_cost(problem, gains)]
    step_size = FIRST_STEP_SIZE
    for steps in range(limit):
        old_gradient = flat(gradient)
        if np.abs(old_gradient).max() < TOLERANCE:
            return gains, steps

        # A backtracking line search. Unstable gains cost inf.
        cost = linear_cost(problem, gains.moved(gradient, -step_size))
        while cost > max(costs[-RECENT_COSTS:]):
            step_size /= 2
            cost = linear_cost(problem, gains.moved(gradient, -step_size))
        gains = gains.moved(gradient, -step_size)
        gradient = linear_gradient(problem, gains)
        costs.append(cost)

        # Barzilai and Borwein's step size: z barely varies, so Kz and k are hard to tell apart,
        # and a fixed step converges slowly.
        change = old_gradient - flat(gradient)
        curvature = float(old_gradient @ change)
        if curvature > 0:
            step_size = step_size * curvature / float(change @ change)
        else:
            step_size *= 2
    raise SystemExit(f"The gradient has not vanished after {limit} steps.")


def main(task: str) -> None:
    problem = mfgym.load(task)
    solution = mfgym.solve(problem)
    gains, steps = descend(problem)
    error = np.abs(flat(gains) - flat(optimal_gains(solution))).max()
    print(
        f"{task}: cost {linear_cost(problem, gains):.6f} after {steps} steps "
        f"(optimum {solution.optimal_cost:.6f}); largest error in a gain {error:.1e}"
    )


if __name__ == "__main__":
    for task in sys.argv[1:] or DEFAULT_TASKS:
        main(task)
