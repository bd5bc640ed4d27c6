"""One team's rows, as its `Layout` says."""

import jax.numpy as jnp

from mfgym.envs import Layout
from mfgym.envs.layout import MEASURED, ROW_BOUND
from mfgym.envs.warp import warped
from mfgym.equations import Values
from mfgym.integrations.jax.namespace import Arrays
from mfgym.integrations.jax.team import Team
from mfgym.problem import at


def measured_columns(
    layout: Layout, team: Team, x: Values, own: Values, u: Values, xp: Arrays
) -> Values:
    """(n, columns), from the states, what the agents see of them, and their last actions."""
    values = {"own": own, "mean": team.means(x), "mean_reading": team.means(own), "last_action": u}
    offset, gain = xp.asarray(layout.offset), xp.asarray(1 / layout.scale)
    parts = [
        (values[name] - offset[..., place]) * gain[..., place]
        for name, place in layout.fields.items()
        if name in MEASURED
    ]
    columns = xp.hstack([jnp.broadcast_to(part, (len(x), part.shape[1])) for part in parts])
    return warped(columns.T, layout.problem.warp, xp).T if layout.problem.warp else columns


def whole_rows(layout: Layout, t: Values, measured: Values, past: Values, xp: Arrays) -> Values:
    """(n, row_size). They stay in their space, so that a policy can be called on any."""
    now = [at(layout.schedule(k), t, xp) for k in range(layout.problem.n_types)]
    scheduled = [
        jnp.broadcast_to(values, (agent_type.n_agents, len(values)))
        for values, agent_type in zip(now, layout.problem.types, strict=True)
    ]
    rows = jnp.hstack([measured, jnp.concatenate(scheduled), past])
    return jnp.where(jnp.isnan(rows), ROW_BOUND, rows.clip(-ROW_BOUND, ROW_BOUND))
