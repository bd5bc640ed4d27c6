"""`Problem`: the validated, immutable description of a mean-field LQG team."""

from __future__ import annotations

import os
from dataclasses import FrozenInstanceError
from functools import partial
from inspect import Parameter, Signature, cleandoc
from pathlib import Path
from typing import Any

from mfgym.io import write_output
from mfgym.problem.continuous import discretise, warn_of_unstable_steps
from mfgym.problem.files import file_content
from mfgym.problem.keys import Keys, tidy, to_plain
from mfgym.problem.record import ARRAYS, TOP_KEYS, AgentType, ProblemRecord, key_table, specs_of
from mfgym.problem.validation import apply_changes, check_existence, record_fields
from mfgym.problem.values import to_number


class Problem(ProblemRecord):
    """n agents with mean state z and mean action v, which minimise one cost together.

        x_i+ = A x_i + B u_i + D z + E v + drift + w_i + w_common
        y_i  = Cx x_i + Cz z + noise_i                          (only if Sigma_V is given)
        cost = mean_i[|x_i - x_ref|^2_Q + |u_i - u_ref|^2_R + 2 (x_i - x_ref)' cross (u_i - u_ref)
                      + x_i' S z]
               + |z - z_ref|^2_P + |v - v_ref|^2_R_mean + 2 (z - z_ref)' cross_mean (v - v_ref)
        J    = E[sum_t discount^t cost_t + discount^T final_cost]

    `n_agents`, `horizon`, `A`, `B`, `Q` and `R` are required, and other arrays default to 0. A
    number stands for that multiple of the identity, or for a constant vector; one more axis makes
    a schedule over the steps. Example:

        Problem(n_agents=10, horizon=50, A=0.9, B=1, Q=1, R=1, P=2, z_ref=1, Sigma_W=0.1)

    Its keys are its attributes. With several types, an agent's own arrays are in `types` instead.
    Arrays are read-only float64, and those that may vary have a leading time axis of length 1 or T.
    Two problems are equal if their mathematics is: names and labels do not count.
    """

    __doc__ = f"{cleandoc(__doc__ or '')}\n\n{key_table()}"
    _keys: Keys
    _content: dict[str, Any]  # what equality compares: see `record_fields`

    def __init__(self, /, **keys: Any) -> None:
        keys = tidy(keys)
        fields, content = record_fields(keys)
        super().__init__(**fields)
        object.__setattr__(self, "_keys", keys)
        object.__setattr__(self, "_content", content)
        check_existence(self)

    # Keys are checked by name, so that a mistake gets advice. This is what `help` shows of them.
    vars(__init__)["__signature__"] = Signature(
        [Parameter("self", Parameter.POSITIONAL_ONLY)]
        + [Parameter(key, Parameter.KEYWORD_ONLY, default=None) for key in TOP_KEYS]
    )

    @classmethod
    def from_continuous(
        cls,
        dt: float,
        *,
        duration: float | None = None,
        steps: int | None = None,
        discount_rate: float = 0.0,
        **keys: Any,
    ) -> Problem:
        """Euler steps of `dt` for dx = (A x + B u + D z + E v + drift) dt + dW, and a cost rate.

        duration, steps: the horizon, in time or in steps. Give one; `duration` may be "inf".
        discount_rate:   a step's discount is exp(-discount_rate dt).
        keys:            as for `Problem`. Sigma_W, Sigma_W_common and Sigma_V are intensities.

        It warns if the step makes a stable mode unstable.
        The optimum is that of the discrete problem, which nears the continuous one for small dt:

            Problem.from_continuous(0.01, duration=1, n_agents=10, A=0, B=1, Q=1, R=1, Sigma_W=0.09)
        """
        problem = cls(**discretise(keys, dt, duration, steps, discount_rate))
        warn_of_unstable_steps(problem, to_number("dt", dt))
        return problem

    @property
    def agent_names(self) -> list[str]:
        """Each agent's name, as in "heater_0", in the order of the observations."""
        return [
            f"{agent_type.name}_{i}"
            for agent_type in self.types
            for i in range(agent_type.n_agents)
        ]

    def replace(self, /, **keys: Any) -> Problem:
        """A copy with other values. None removes a key; "types.NAME.KEY" reaches one type."""
        return build_problem(self._keys, keys)

    def with_agents(self, n: int) -> Problem:
        """A copy with `n` agents in all. Types keep their proportions; major agents stay alone."""
        return self.replace(n_agents=n)

    def to_dict(self) -> dict[str, Any]:
        """The keys as given, in plain lists and numbers: `Problem(**p.to_dict()) == p`."""
        return to_plain(self._keys)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a .toml, .json, .yaml, .npz or .mat file that loads as an equal problem."""
        path = Path(os.path.expanduser(path))
        write_output(path, file_content(path, self.to_dict()), overwrite)

    def differences(self, other: Problem) -> list[str]:
        """The keys in which `other` is a different problem."""
        if self.n_types != other.n_types:
            return ["types"]
        return [key for key, value in self._content.items() if value != other._content[key]]

    def is_resized(self, other: Problem) -> bool:
        """Whether `other` is this problem, with at most other numbers of agents."""
        return set(self.differences(other)) <= {"n_agents"}

    def __eq__(self, other: object) -> bool:
        return self._content == other._content if isinstance(other, Problem) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(self._content.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Built anew, because unpickled arrays would be writable.
        return build_problem, (self._keys, {})

    @property
    def agent_name(self) -> str:
        """What its agents are called, unless their type has a name."""
        return str(self._keys.get("agent_name", "agent"))

    def _of_the_only_type(self, key: str) -> Any:
        if self.n_types > 1 and not ARRAYS[key].shared:
            raise AttributeError(
                f"{key}: each of this problem's {self.n_types} types has its own. Use "
                f"problem.types[k].{key}."
            )
        return getattr(self.types[0], key)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A Problem cannot change. Use problem.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"A Problem cannot change. Use problem.replace({name}=None).")

    def __repr__(self) -> str:
        shown = ("name", "n_agents", "horizon", "dx", "du", "n_types", "noisy")
        return f"Problem({', '.join(f'{key}={getattr(self, key)!r}' for key in shown)})"


for _key in specs_of(AgentType):
    setattr(Problem, _key, property(partial(Problem._of_the_only_type, key=_key)))


def build_problem(keys: Keys, changes: dict[str, Any]) -> Problem:
    """The problem of `keys` with `changes` applied."""
    return Problem(**apply_changes(keys, changes))
