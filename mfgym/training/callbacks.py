"""An SB3 callback that follows the regret while a policy trains."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from mfgym.errors import MfgymError
from mfgym.problem import ProblemLike, load
from mfgym.scoring import score

_LOGGED = ("regret", "relative_regret", "individual", "collective")


class RegretCallback(BaseCallback):
    """Score the model every `every` of SB3's timesteps and at the end, and log it as mfgym/*.

    `options` go to `mfgym.score`: give the training env's units and history here. `curve` keeps
    the points, in which a regret that is not finite is None. Training is not affected.
    """

    def __init__(
        self, problem: ProblemLike, every: int = 100_000, episodes: int = 10, **options: Any
    ) -> None:
        super().__init__()
        if every < 1:
            raise MfgymError(f"every: expected at least 1 timestep, got {every!r}.")
        self.problem, self.every = load(problem), every
        self.options = {"episodes": episodes, **options}
        self.curve: list[dict[str, Any]] = []
        self._scored_at = 0

    def _on_training_start(self) -> None:
        self._record()

    def _on_step(self) -> bool:
        if self.model.num_timesteps >= self._scored_at + self.every:
            self._record()
        return True

    def _on_training_end(self) -> None:
        if self._scored_at == self.model.num_timesteps:
            self.curve.pop()  # That point came before the last update.
        self._record()

    def _record(self) -> None:
        self._scored_at = steps = self.model.num_timesteps
        result = score(self.model, self.problem, **self.options)
        # mfgym's own VecEnvs may hold teams of another size than the scored problem's.
        n = getattr(self.training_env.unwrapped, "batch", self).problem.n_agents
        agent_steps = steps * (n if result.acts_for == "team" else 1)
        values = result.to_dict()
        point = {"team_steps": agent_steps // n, "agent_steps": agent_steps}
        self.curve.append(point | {name: values[name] for name in _LOGGED})
        for name in _LOGGED:
            self.logger.record(f"mfgym/{name}", getattr(result, name))
        self.logger.dump(steps)
