"""The Gymnasium, vector and PettingZoo envs: thin adapters on one `Batch`.

One step of an env from `gym.make` goes through these files, each of which opens with its part:

    single.py     `MeanFieldEnv.step` reshapes the action, and returns Gymnasium's five values
    core.py       `EnvCore.step` warns of divergence, and records states for `render`
    batch.py      `Batch.step` scales the action, builds the observations and ends episodes
    simulator.py  `Simulator.step` computes the cost, draws the noise and moves the states
    equations.py  the model's equations; a step runs them as fast_step.py, tested equal

With `track_regret`, `Batch.step` also calls tracking.py, which computes the step's regret. All the
options are listed in options.py. The probes of `mfgym check` have the simulator of scripted.py.
"""

from mfgym.envs.batch import Batch, Step
from mfgym.envs.consensus import Consensus
from mfgym.envs.layout import Layout
from mfgym.envs.registration import parallel_env, register_env, register_envs
from mfgym.envs.single import MeanFieldEnv
from mfgym.envs.vector import MeanFieldVectorEnv

__all__ = [
    "Batch",
    "Consensus",
    "Layout",
    "MeanFieldEnv",
    "MeanFieldVectorEnv",
    "Step",
    "parallel_env",
    "register_env",
    "register_envs",
]
