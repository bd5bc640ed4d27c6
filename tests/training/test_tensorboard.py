import pytest
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mfgym.training import AgentVecEnv, RegretCallback


def test_regret_and_its_parts_reach_tensorboard(tmp_path):
    callback = RegretCallback("Coupled", episodes=2)
    model = PPO(
        "MlpPolicy", AgentVecEnv("Coupled"), n_steps=32, seed=0, tensorboard_log=str(tmp_path)
    )
    model.learn(1, callback=callback)
    model.logger.close()
    events = EventAccumulator(str(tmp_path / "PPO_1")).Reload()
    keys = {"total": "regret", "individual": "individual", "collective": "collective"}
    for tag, key in keys.items():
        logged = [event.value for event in events.Scalars(f"regret/{tag}")]
        assert logged == pytest.approx([point[key] for point in callback.curve], rel=1e-6)
