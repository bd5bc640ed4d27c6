"""Stated limits on a problem's size, checked before anything that large is allocated."""

from mfgym.errors import MfgymError
from mfgym.problem.record import ProblemRecord

MAX_TEXT_BYTES = 16 * 2**20
MAX_BINARY_BYTES = 256 * 2**20  # on disk, and again once decompressed
MAX_YAML_VALUES = 2_000_000  # with every alias written out
MAX_NESTING = 16
MAX_TYPES = 100
MAX_WARP = 4
MAX_DIMENSION = 1_000  # of the stacked states, the stacked actions and a reading
MAX_HORIZON = 1_000_000
MAX_ENTRIES = 50_000_000  # in all the arrays given, and in the Riccati matrices of all steps
MAX_MAGNITUDE = 1e100  # keeps a product of three entries finite
MAX_SIMULATION_BYTES = 8 * 2**30


def check_bytes(what: str, size: int, limit: int) -> None:
    """Refuse a file, or its decompressed contents, of more than `limit` bytes."""
    if size > limit:
        advice = " Put large arrays in an .npz file." * (limit < MAX_BINARY_BYTES)
        raise MfgymError(f"{what} is larger than the limit of {limit // 2**20} MiB.{advice}")


def check_problem_size(steps: int, n_types: int, dx: int, du: int, dy: int) -> None:
    """Refuse dimensions whose solution would not fit in memory."""
    widths = {"state": n_types * dx, "action": n_types * du, "reading": dy}
    for what, width in widths.items():
        if width > MAX_DIMENSION:
            raise MfgymError(
                f"The {what} has {width:,} components over all types; the limit is "
                f"{MAX_DIMENSION:,}. Describe one agent, not the whole population."
            )
    widest = max(widths.values())
    if steps * widest**2 > MAX_ENTRIES:
        raise MfgymError(
            f"horizon: {steps:,} steps of {widest} x {widest} matrices exceed the limit of "
            f'{MAX_ENTRIES:,} numbers. Shorten the horizon, or use horizon = "inf".'
        )


def check_simulation_size(problem: ProblemRecord, num_envs: int) -> None:
    """Refuse a simulation of `num_envs` populations that would not fit in memory."""
    # States, actions and readings with their temporaries, and a row that shows every type's mean.
    floats = 4 * problem.dx + 2 * (problem.du + problem.dy) + problem.n_types * (problem.dx + 1)
    needed = 8 * floats * problem.n_agents * int(num_envs)
    if needed > MAX_SIMULATION_BYTES:
        raise MfgymError(
            f"Simulating n_agents = {problem.n_agents:,} with num_envs = {num_envs:,} needs about "
            f"{needed // 2**30:,} GiB of memory; the limit is {MAX_SIMULATION_BYTES // 2**30} GiB. "
            f"Keep n_agents times num_envs below {MAX_SIMULATION_BYTES // (8 * floats):,}. "
            "solve() takes any n_agents."
        )
