"""Each agent's part in a step's cost. Arguments are as for `equations.team_cost`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfgym.equations import Step, Values, coupling_cost, mean_cost, own_cost


def local_costs(
    step: Step, x: Sequence[Values], u: Sequence[Values], Z: Values, V: Values, xp: Any = np
) -> Values:
    """Each agent's own cost with all of the means', (..., n). Their mean is the team's."""
    n = sum(states.shape[-2] for states in x)
    own = [
        m.weight
        * n
        / states.shape[-2]
        * (own_cost(m, states, actions) + coupling_cost(m, states, Z))
        for m, states, actions in zip(step.types, x, u, strict=True)
    ]
    return xp.concatenate(own, axis=-1) + mean_cost(step.shared, Z, V)


def with_mean(costs: Values, team: Values) -> Values:
    """Local costs (..., n), whose mean has lost its digits where terms cancel, with the team's."""
    return costs + (team - costs.mean(axis=-1))[..., None]


def difference_costs(
    step: Step, x: Sequence[Values], u: Sequence[Values], Z: Values, V: Values, xp: Any = np
) -> Values:
    """Its own terms, plus n times its effect on the terms that hold only means, (..., n).

    The effect is measured against the means of the type's other agents. An agent alone in its
    type is measured against `init_mean` and no action.
    """
    n, K, costs = sum(states.shape[-2] for states in x), len(x), []
    for k, (m, states, actions) in enumerate(zip(step.types, x, u, strict=True)):
        count, Zs, Vs = states.shape[-2], xp.split(Z, K, axis=-1), xp.split(V, K, axis=-1)
        if count > 1:
            shifts = (states - Zs[k]) / (count - 1), (actions - Vs[k]) / (count - 1)
        else:
            shifts = states - m.init_mean, actions
        Z_without, V_without = (
            means - xp.concatenate([shift * (j == k) for j in range(K)], axis=-1)
            for means, shift in zip((Z, V), shifts, strict=True)
        )
        effect = _of_means(step, Z, V, xp) - _of_means(step, Z_without, V_without, xp)
        costs.append(n * (m.weight / count * own_cost(m, states, actions) + effect))
    return xp.concatenate(costs, axis=-1)


def _of_means(step: Step, Z: Values, V: Values, xp: Any) -> Values:
    means = zip(step.types, xp.split(Z, len(step.types), axis=-1), strict=True)
    return mean_cost(step.shared, Z, V) + sum(m.weight * coupling_cost(m, z, Z) for m, z in means)
