"""Rules between keys: which are required, and which make sense only together."""

from mfgym.errors import MfgymError
from mfgym.problem.keys import Keys, type_names
from mfgym.problem.schema import TYPE_ARRAYS


def _check_required(keys: Keys, tables: list[Keys]) -> None:
    missing = [] if "horizon" in keys else ["horizon"]
    for key in ("n_agents", "A", "B", "Q", "R"):
        lacking = [k for k, table in enumerate(tables) if key not in table]
        if len(lacking) == len(tables):
            missing.append(key)
        else:
            missing += [f"types[{k}].{key}" for k in lacking]
    if missing:
        raise MfgymError(
            f"Missing required key{'s' * (len(missing) > 1)}: {', '.join(missing)}. "
            "A problem needs n_agents, horizon, A, B, Q and R."
        )


def _check_observation(keys: Keys, tables: list[Keys]) -> None:
    noisy = ["Sigma_V" in table for table in tables]
    if any(noisy) and not all(noisy):
        raise MfgymError(
            f"types[{noisy.index(False)}].Sigma_V is missing, but another type has one. "
            "Give every type a Sigma_V; 0 means exact readings."
        )
    if any(noisy) and keys.get("noise", "gaussian") != "gaussian":
        raise MfgymError(
            f'noise: expected "gaussian" under noisy observation, got "{keys["noise"]}". With '
            "other noise a nonlinear filter can beat the Kalman filter, so no lower bound is "
            "known. Leave out noise or Sigma_V."
        )
    if not any(noisy):
        unused = [key for key in ("Cx", "Cz") if any(key in table for table in tables)]
        unused += ['sharing = "mean_observation"'] * (keys.get("sharing") == "mean_observation")
        if unused:
            raise MfgymError(
                f"{unused[0]} needs noisy observation. "
                "Give Sigma_V as well (0 means exact readings), or leave it out."
            )


def check_consistency(keys: Keys) -> None:
    """Refuse keys that are missing, contradict each other or would have no effect."""
    if "types" in keys and "n_agents" in keys:
        raise MfgymError("n_agents: with types, give it in each type and not at the top level.")
    inherited = {key: keys[key] for key in ("n_agents", *TYPE_ARRAYS) if key in keys}
    tables = [inherited | table for table in keys.get("types", [{}])]
    _check_required(keys, tables)
    _check_observation(keys, tables)
    names = type_names(keys)
    for name in names:
        if names.count(name) > 1:
            raise MfgymError(f"types: two are named {name!r}. Give each its own name.")
    for key in ("Q_final", "P_final"):
        if keys["horizon"] == "inf" and any(key in t and t[key].any() for t in (keys, *tables)):
            raise MfgymError(f"{key}: an infinite horizon has no final step. Set {key} to 0.")
