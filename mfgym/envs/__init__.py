"""The Gymnasium, vector and PettingZoo interfaces: thin adapters on one `Batch`."""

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
