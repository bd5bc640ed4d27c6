"""The dynamics and the readings, as one product for each type's agents and one for the means."""

import numpy as np

from mfgym.algebra.matrices import stacked
from mfgym.problem import Array, Problem
from mfgym.simulator.roots import NoiseRoots
from mfgym.simulator.tuned.buffers import Buffers
from mfgym.simulator.tuned.product import Product

_Terms = tuple[Product, Product | None, Array]  # their sum goes into the array


class TunedMotion:
    """It overwrites the buffers' x, and `y`."""

    def __init__(self, problem: Problem, roots: NoiseRoots, buffers: Buffers, y: Array) -> None:
        self._buffers, self._moves, self._sensors = buffers, [], []
        self._sensed = np.zeros((problem.dx + roots.reading.shape[2], *y.shape[1:]) * problem.noisy)
        for k, (agent_type, agents) in enumerate(zip(problem.types, problem.slices, strict=True)):
            own = stacked(
                [agent_type.A, agent_type.drift[:, :, None], agent_type.B, roots.own[k, None]],
                axis=2,
            )
            shared = stacked(
                [
                    agent_type.D,
                    0 * agent_type.drift[:1, :, None],
                    agent_type.E,
                    roots.common[k, None],
                ],
                2,
            )
            self._moves.append(
                _terms(own, buffers.agents, shared, buffers.means, buffers.x, agents)
            )
            if problem.noisy:
                own = stacked([agent_type.Cx, roots.reading[k, None]], axis=2)
                self._sensors.append(_terms(own, self._sensed, agent_type.Cz, buffers.Z, y, agents))

    def move(self, t: int, own: Array, common: Array) -> None:
        """The draws are (envs, rank, n) and (envs, rank)."""
        self._buffers.own_noise[...] = own
        if common.size:
            self._buffers.common_noise[...] = common.T
        _apply(self._moves, t)

    def read(self, t: int, draws: Array) -> None:
        x = self._buffers.x
        self._sensed[: len(x)] = x
        self._sensed[len(x) :] = draws.transpose(1, 0, 2)
        _apply(self._sensors, t)


def _terms(
    own: Array, values: Array, shared: Array, means: Array, out: Array, agents: slice
) -> _Terms:
    """One type's product with its agents' own values, and with the means if they matter."""
    coupling = Product(shared, means) if shared.any() else None
    return Product(own, values[:, :, agents]), coupling, out[:, :, agents]


def _apply(terms: list[_Terms], t: int) -> None:
    for own, shared, out in terms:
        if shared is None:
            out[...] = own(t)
        else:
            np.add(own(t), shared(t)[:, :, None], out)
