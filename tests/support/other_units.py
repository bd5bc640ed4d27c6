"""A problem in other units, and its gains there and back."""

import numpy as np

from mfgym import Problem
from mfgym.control import typical_scales
from mfgym.control.linear import LinearGains
from mfgym.problem.record import ARRAYS
from mfgym.problem.split import WEIGHTS


class Change:
    """x -> T x + origin, u -> U u and y -> Y y, with diagonal T, U and Y of up to 1e5 and 1e-5.

    The origin moves by up to 1e6 standard deviations. The term x'Sz has no reference that could
    follow it, so a problem keeps either its S or its origin.
    """

    def __init__(self, problem, seed, moved):
        random = np.random.default_rng([seed, 1])
        self.old = old = problem.replace(S=0) if moved else problem
        sizes = {"x": old.dx, "u": old.du, "y": old.dy}
        self.units = {axis: 10 ** random.uniform(-5, 5, size) for axis, size in sizes.items()}
        self.T, self.U = self.units["x"], self.units["u"]
        spread = np.minimum(typical_scales(old).state_std, 1.0)
        self.origin = moved * 1e6 * random.uniform(-1, 1, old.dx) * spread * self.T
        self.Ts, self.Us, self.origins = (
            np.tile(each, old.n_types) for each in (self.T, self.U, self.origin)
        )
        keys = old.to_dict()
        for table in (keys, *keys.get("types", [])):
            self._convert(table)
        self.new = Problem(**keys)

    def _convert(self, table):
        for key in table.keys() & ARRAYS.keys():
            value, axes = np.array(table[key]), ARRAYS[key].letters
            if value.ndim:
                lengths = value.shape[-len(axes) :]
                units = [np.resize(self.units[a], n) for a, n in zip(axes, lengths, strict=True)]
                powers = (-1, -1) if key in WEIGHTS else (1, 1) if "Sigma" in key else (1, -1)
                factors = [unit**power for unit, power in zip(units, powers, strict=False)]
                table[key] = value * (np.outer(*factors) if len(axes) == 2 else factors[0])
        for key in table.keys() & {"x_ref", "z_ref", "init_mean"}:
            table[key] = table[key] + np.resize(self.origin, table[key].shape[-1])
        if "drift" in table:
            means = np.resize(self.origin, table["D"].shape[-1])
            table["drift"] = table["drift"] + self.origin - table["A"] @ self.origin
            table["drift"] = table["drift"] - table["D"] @ means

    def gains(self, old):
        Kz = self.Us[:, None] * old.Kz / self.Ts
        return LinearGains(
            self.U[:, None] * old.Kx / self.T, Kz, self.Us * old.k - Kz @ self.origins
        )

    def gains_back(self, new):
        k = (new.k + new.Kz @ self.origins) / self.Us
        return LinearGains(
            new.Kx * self.T / self.U[:, None], new.Kz * self.Ts / self.Us[:, None], k
        )

    def gradient_back(self, new):
        by_Kz = (new.Kz - new.k[..., None] * self.origins) * self.Us[:, None] / self.Ts
        return LinearGains(new.Kx * self.U[:, None] / self.T, by_Kz, new.k * self.Us)
