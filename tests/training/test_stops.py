"""No run is lost: signals, checkpoints, resuming, and what a folder held before."""

import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from mfgym.errors import MfgymError
from mfgym.problem import load
from mfgym.training import ALGOS, RegretCallback, load_model, load_run, networks, train, trainer
from mfgym.training.trainer import Trainer, isolated, plan_for

TINY = load("Coupled", n_agents=4, horizon=7)
COMMAND = "train Coupled --set n_agents=4 --set horizon=7"
FILES = ["curve.json", "model.zip", "problem.json", "score.json", "settings.json"]


def brief(out, problem=TINY, steps=100, **options):
    return train(problem, out, steps=steps, progress=False, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@contextmanager
def signalled(monkeypatch, team_steps, number=signal.SIGINT):
    """Training gets a real signal once it has passed `team_steps`."""
    step = RegretCallback._on_step

    def send(self):
        if self.team_steps > team_steps:
            signal.raise_signal(number)
        return step(self)

    # A test run in a shell's background begins with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(RegretCallback, "_on_step", send)
        yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@contextmanager
def training_process(folder, steps):
    """The command in a process of its own, once it has made a checkpoint."""
    script = "import mfgym.cli, mfgym.training.trainer as t; t.CHECKPOINT_SECONDS = 0.3; "
    arguments = [*COMMAND.split(), "--out", str(folder), "--steps", str(steps)]
    command = [sys.executable, "-c", script + "mfgym.cli.main()", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            while not (folder / "settings.json").exists():
                assert process.poll() is None
                time.sleep(0.02)
            yield process
        finally:
            process.kill()


def test_checkpoints_are_at_most_30_seconds_apart():
    assert trainer.CHECKPOINT_SECONDS <= 30 / 2


@pytest.mark.slow
def test_sigterm_saves_and_scores_a_run_whose_folder_nobody_else_could_take(tmp_path):
    with training_process(tmp_path / "run", 10**9) as process:
        for options in ({}, {"overwrite": True}, {"resume": True}):
            with pytest.raises(MfgymError, match="another mfgym is writing"):
                brief(tmp_path / "run", **options)
        process.terminate()
        printed = process.communicate()[0].decode()
    assert process.returncode == 143 and "its training stopped at" in printed
    assert sorted(os.listdir(tmp_path / "run")) == FILES
    stored = json.loads((tmp_path / "run/score.json").read_text())
    assert load_run(tmp_path / "run").score.regret == pytest.approx(stored["regret"])


@pytest.mark.slow
def test_a_killed_run_is_scored_and_resumes_to_as_good_an_end(tmp_path, run):
    steps = 60_000
    with training_process(tmp_path / "killed", steps):
        pass
    killed = load_run(tmp_path / "killed")
    assert 0 < killed.settings["team_steps"] < steps
    assert "its training stopped at" in killed.score.notes[0]
    resumed = run(f"{COMMAND} --out killed --resume --json")
    alone = brief(tmp_path / "alone", steps=steps)
    assert resumed["notes"] == [] and sorted(os.listdir(tmp_path / "killed")) == FILES
    assert resumed["regret"] < 3 * alone.score.regret  # seeds differ by about this much
    assert resumed["relative_regret"] < 0.005
    again = load_run(tmp_path / "killed")
    assert again.settings["team_steps"] == alone.settings["team_steps"]
    assert again.curve[0] == alone.curve[0] and len(again.curve) == len(alone.curve)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "steps", "stop"),
    [("ppo", 2000, 900), ("ppo-pieces", 9000, 900), ("ppo-pieces", 9000, 5000), ("td3", 400, 200)],
)
def test_resuming_restores_the_whole_learner(algo, steps, stop, tmp_path, monkeypatch):
    with signalled(monkeypatch, stop):
        stopped = brief(tmp_path / "run", steps=steps, algo=algo, seed=3).policy.model
    with isolated():
        plan, earlier = plan_for(TINY, algo, 3, steps), load_run(tmp_path / "run")
        model = Trainer(TINY, plan, earlier).learner.model
    for name, state in stopped.get_parameters().items():  # networks and optimisers
        np.testing.assert_equal(as_arrays(model.get_parameters()[name]), as_arrays(state))
    if algo == "td3":
        assert model.replay_buffer.pos * model.n_envs == model.num_timesteps == stop
        np.testing.assert_array_equal(model.replay_buffer.rewards, stopped.replay_buffer.rewards)
        assert model.get_env().ret_rms.var == stopped.get_env().ret_rms.var
    resumed = train(TINY, tmp_path / "run", resume=True, progress=False)
    alone = brief(tmp_path / "alone", steps=steps, algo=algo, seed=3)
    for key in ("recipe", "seed", "team_steps", "interrupted"):
        assert resumed.settings[key] == alone.settings[key]
    rates = [run.policy.model._current_progress_remaining for run in (resumed, alone)]
    assert rates[0] == rates[1] and sorted(os.listdir(tmp_path / "run")) == FILES


def as_arrays(state):
    if isinstance(state, dict):
        return {key: as_arrays(value) for key, value in state.items()}
    return state.numpy() if hasattr(state, "numpy") else state


def test_sigterm_ends_a_program_that_trains(tmp_path, monkeypatch):
    with signalled(monkeypatch, 500, signal.SIGTERM), pytest.raises(SystemExit) as stop:
        brief(tmp_path, steps=10**7)
    assert stop.value.code == 143 and load_run(tmp_path).settings["interrupted"]


@pytest.mark.slow
def test_an_old_run_stays_until_the_new_one_is_finished(tmp_path, run, monkeypatch):
    folder, line = tmp_path / "run", f"{COMMAND} --out run --overwrite --seed 1 --steps 3000"
    brief(folder, TINY.replace(horizon=5))
    old = contents(folder)
    with signalled(monkeypatch, 1000):
        assert "is unchanged" in run(line, status=130)
    assert contents(folder) == old and load_run(folder / "unfinished").policy.problem == TINY
    run(f"{line} --resume")
    new = load_run(folder)
    assert (new.policy.problem, new.settings["resumed_at"]) == (TINY, [896])
    assert sorted(os.listdir(folder)) == FILES


def test_a_full_disk_leaves_the_old_run(tmp_path, full_disk):
    brief(tmp_path)
    old = contents(tmp_path)
    with full_disk(5000), pytest.raises(MfgymError, match="cannot be written"):
        brief(tmp_path, seed=1, overwrite=True)
    assert contents(tmp_path) == old and sorted(os.listdir(tmp_path)) == FILES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seed": 0}, "seed: expected 2"),
        ({"steps": 100}, "steps: expected 3000"),
        ({"algo": "td3"}, "algo: expected 'ppo-small'"),
        ({"algo": replace(ALGOS["ppo-small"], gamma=0.5)}, "gamma: expected"),
        ({"units": "neutral"}, "units: expected"),
        ({"problem": TINY.replace(R=3)}, "differs in .*R"),
    ],
)
def test_resuming_with_other_settings_is_refused(options, cause, tmp_path, monkeypatch):
    with signalled(monkeypatch, 100):
        brief(tmp_path, steps=3000, seed=2)
    old = contents(tmp_path)
    with pytest.raises(MfgymError, match=cause):
        brief(tmp_path, **{"steps": 3000, **options}, resume=True)
    assert contents(tmp_path) == old


def test_one_command_with_resume_serves_a_job_that_is_queued_again(tmp_path):
    first = brief(tmp_path / "run", resume=True)
    old = contents(first.folder)
    (first.folder / "score.json").unlink()
    assert brief(first.folder, resume=True).settings == first.settings
    assert contents(first.folder) == old
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(MfgymError, match="not empty"):
        brief(tmp_path, resume=True)


@pytest.mark.slow
def test_a_model_stores_its_features_constants(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(networks.SHAPE, "offset_gain", 7.0)
        regret = brief(tmp_path, steps=3000).score.regret
    assert load_run(tmp_path).score.regret == regret


@pytest.mark.slow
@pytest.mark.parametrize("text", [None, "{", '{"format_version": 1}'])
def test_a_run_opens_without_its_curve(text, tmp_path):
    regret = brief(tmp_path).score.regret
    (tmp_path / "curve.json").unlink()
    if text:
        (tmp_path / "curve.json").write_text(text)
    with pytest.warns(UserWarning, match="curve.json is (missing|damaged)"):
        again = load_run(tmp_path)
    assert (again.score.regret, again.curve) == (regret, [])


@pytest.mark.slow
def test_a_damaged_model_is_named(tmp_path):
    brief(tmp_path)
    path = tmp_path / "model.zip"
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    middle = whole.index(parts["policy.pth"]) + len(parts["policy.pth"]) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]

    def check():
        for read in (lambda: load_run(tmp_path), lambda: load_model(path)):
            with pytest.raises(MfgymError, match=r"model\.zip: expected .*Restore it"):
                read()

    for content in (b"", whole[:-100], flipped):
        path.write_bytes(content)
        check()
    for changed in ({"policy.pth": b"text"}, {"policy.pth": None}, {"data": b"{}"}):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (parts | changed).items():
                if content:
                    archive.writestr(name, content)
        check()


@pytest.mark.slow
def test_a_curve_that_lacks_a_figure_is_damaged(tmp_path):
    curve = [{k: v for k, v in point.items() if k != "regret"} for point in brief(tmp_path).curve]
    (tmp_path / "curve.json").write_text(json.dumps({"format_version": 1, "curve": curve}))
    with pytest.warns(UserWarning, match="curve.json is damaged"):
        assert load_run(tmp_path).curve == []


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"cpu_seconds": None}, {"steps": "x"}, {"hidden": [3]}])
def test_damaged_settings_are_named_on_resuming(change, tmp_path, monkeypatch):
    with signalled(monkeypatch, 100):
        settings = brief(tmp_path, steps=3000).settings
    table = settings if "cpu_seconds" in change else settings["recipe"]
    table.update(change)
    (tmp_path / "settings.json").write_text(json.dumps({"format_version": 1, **settings}))
    with pytest.raises(MfgymError, match="damaged"):
        brief(tmp_path, steps=None, resume=True)


def fail(*_):
    raise OverflowError


def test_a_stopped_run_is_saved_before_it_is_scored(tmp_path, monkeypatch):
    def stop(self):
        monkeypatch.setattr(RegretCallback, "record", fail)
        raise KeyboardInterrupt

    monkeypatch.setattr(RegretCallback, "_on_step", stop)
    with pytest.raises(OverflowError):
        brief(tmp_path)
    assert load_run(tmp_path).settings["team_steps"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "td3"])
def test_an_old_run_does_not_pass_for_one_that_died_at_once(algo, tmp_path, monkeypatch):
    brief(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OverflowError):
        patch.setattr(Trainer, "learn", fail)
        brief(tmp_path, algo=algo, seed=5, overwrite=True)
    assert brief(tmp_path, resume=True).settings["seed"] == load_run(tmp_path).settings["seed"] == 5


def test_a_finished_run_called_unfinished_is_the_users_own(tmp_path):
    old = contents(brief(tmp_path / "unfinished").folder)
    for option in ("overwrite", "resume"):
        with pytest.raises(MfgymError, match="holds a finished run"):
            brief(tmp_path, **{option: True})
    assert contents(tmp_path / "unfinished") == old


def test_a_write_protected_run_is_not_replaced(tmp_path, monkeypatch):
    old = contents(brief(tmp_path).folder)
    # Root may write anything, so chmod would not do.
    monkeypatch.setattr(os, "access", lambda path, mode: "model.zip" not in str(path))
    with pytest.raises(MfgymError, match="model.zip is write-protected"):
        brief(tmp_path, seed=1, overwrite=True)
    assert contents(tmp_path) == old and sorted(os.listdir(tmp_path)) == FILES
