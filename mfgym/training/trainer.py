"""`train` and the `Trainer` behind it: one run, with its checkpoints, signals and resuming."""

import json
import math
import os
import platform
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.callbacks import BaseCallback
from tqdm import tqdm

from mfgym.control import solve
from mfgym.errors import MfgymError, check_integer
from mfgym.io import percent, print_message, progress_bar
from mfgym.policies.generators import keeping_generators
from mfgym.problem import Problem, ProblemLike, load
from mfgym.training.algorithms import learner_for
from mfgym.training.callbacks import RegretCallback
from mfgym.training.models import TrainedPolicy
from mfgym.training.recipes import Recipe, default_algo, recipe_for
from mfgym.training.run_folder import (
    REPLAY,
    SCORE,
    Run,
    RunFolder,
    damaged_settings,
    restore_replay,
    save_score,
)

CHECKPOINT_SECONDS = 15.0
CURVE_POINTS = 10  # evenly spaced on the learning curve
EARLY_FACTOR = 32  # extra points begin this many times sooner than the first of those
PACKAGES = ("mfgym", "numpy", "scipy", "gymnasium", "stable-baselines3", "torch")
_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)


def train(
    problem: ProblemLike,
    out: str | os.PathLike[str],
    *,
    algo: str | Recipe | None = None,
    seed: int | None = None,
    steps: int | None = None,
    units: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
) -> Run:
    """Train on one core, then save and score the last policy in the folder `out`.

    problem:   a Problem, a task's name, a file or a dict.
    algo:      a name in `ALGOS` or a `Recipe`; by default `default_algo(problem)`.
    seed:      0 by default.
    steps:     team steps, rounded up to whole rollouts; by default the recipe's.
    units:     the env option; by default the recipe's, which is "normalized".
    overwrite: replace the run in `out`, once the new one is finished.
    resume:    continue the stopped run in `out`, with its own algo, seed, steps and units. A
               finished run is returned as it is, and an empty folder gets a new one.
    progress:  show a bar on standard error.

    Returns the `Run`, which is saved every 15 seconds. Ctrl-C saves it and returns it, with
    `settings["interrupted"]` set. SIGTERM saves it too, and then ends the program.

    >>> print(train("Coupled", "runs/coupled", seed=1).score)  # doctest: +SKIP
    """
    problem = load(problem)
    folder = RunFolder(Path(out))
    with isolated(), ExitStack() as stack:
        earlier = None
        if resume:
            stack.enter_context(folder.claimed())
            earlier = _run_to_resume(folder, overwrite)

        if earlier is None:
            plan = plan_for(problem, algo, seed, steps, units)
        else:
            plan = _stored_plan(earlier, problem, algo, seed=seed, steps=steps, units=units)
            if not earlier.settings.get("interrupted"):
                print_message(
                    f"The run in {earlier.folder} is finished: there is nothing to resume."
                )
                if not (earlier.folder / SCORE).exists():
                    save_score(earlier)
                return earlier
        trainer = Trainer(problem, plan, earlier)  # a mistake is found before a folder is made

        with _deferred_signals() as signals:
            if not resume:
                stack.enter_context(folder.claimed())
            folder.prepare(earlier, overwrite)
            if earlier is None and folder.keeps_old_run:
                # Otherwise, after a kill, resuming would take the old run for this one.
                trainer.save(folder, finished=False)
            run = trainer.learn_and_save(folder, signals, progress)
        save_score(run)

    if signal.SIGTERM in signals:
        raise Terminated(run)
    if signals and not run.settings["interrupted"]:  # too late to stop the run, but not its caller
        raise KeyboardInterrupt
    return run


class Terminated(SystemExit):
    """SIGTERM came during training. `.run` is saved, and the program ends with status 143."""

    def __init__(self, run: Run) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.run = run


class Trainer:
    """One run in memory: its plan, its learner and its learning curve so far.

    Build it and let it learn inside `isolated()`. Given an `earlier` run, it resumes that.
    """

    def __init__(self, problem: Problem, plan: "Plan", earlier: Run | None = None) -> None:
        solve(problem)  # a problem that cannot be scored is refused now, not after training
        self.problem = problem
        self.plan = plan
        self._started = time.process_time()
        self._resumed_at: list[int] = []
        steps_done = earlier.policy.model.num_timesteps if earlier else 0
        self.learner = learner_for(problem, plan.recipe, plan.seed, steps_done=steps_done)
        every = max(plan.recipe.steps // CURVE_POINTS, 1)
        first = max(every // EARLY_FACTOR, self.learner.rollout_steps + 1)  # after the first update
        self.regret = RegretCallback(problem, every, first=first)
        self.regret.init_callback(self.learner.model)
        if earlier:
            self._restore(earlier)

    def learn(self, *callbacks: BaseCallback) -> None:
        self.learner.learn([self.regret, *callbacks])

    def learn_and_save(self, folder: RunFolder, signals: list[int], progress: bool) -> Run:
        """Learn with checkpoints, to the end or until a signal appears in `signals`."""
        try:
            with progress_bar(
                total=self.plan.recipe.steps,
                initial=self.regret.team_steps,
                desc=self.plan.algo,
                unit=" team steps",
                disable=not progress,
            ) as bar:
                self.learn(_Progress(bar, self.regret), _Checkpoints(self, folder, signals))
        except KeyboardInterrupt:
            self.save(folder, finished=False)  # first, since a large team takes long to score
            self.regret.record()
            run = self.save(folder, finished=False)
            message = f"Interrupted: the policy so far is in {run.folder}."
            if folder.keeps_old_run:
                message += f" The earlier run in {folder.path} is unchanged."
            print_message(f"{message} Repeat with --resume to carry on.")
            return run
        return self.save(folder, finished=True)

    def save(self, folder: RunFolder, finished: bool) -> Run:
        return folder.save(self.policy(), self.settings(finished), self.regret.curve)

    def policy(self) -> TrainedPolicy:
        recipe = self.plan.recipe
        return TrainedPolicy(
            self.learner.model, self.problem, recipe.acts_for, recipe.history, recipe.units
        )

    def settings(self, finished: bool) -> dict[str, Any]:
        """As they read back from a run's folder."""
        return {
            "algo": self.plan.algo,
            "seed": self.plan.seed,
            "recipe": json.loads(json.dumps(asdict(self.plan.recipe))),
            "team_steps": self.regret.team_steps,
            "agent_steps": self.regret.team_steps * self.regret.team_size,
            "interrupted": not finished,
            "resumed_at": self._resumed_at,
            "cpu_seconds": round(time.process_time() - self._started, 1),
            "versions": {"python": platform.python_version(), **{p: version(p) for p in PACKAGES}},
        }

    def _restore(self, earlier: Run) -> None:
        model = self.learner.model
        parameters: Any = earlier.policy.model.get_parameters()  # the optimisers' too
        try:
            model.set_parameters(parameters)
            self._started -= earlier.settings["cpu_seconds"]
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise MfgymError(
                f"resume: the model and the settings in {earlier.folder} are damaged, or not of "
                f"one run ({error!r:.150}). Restore them, or use --overwrite in place of --resume."
            ) from error
        restore_replay(model, earlier.folder / REPLAY)
        done = self.regret.team_steps
        self.regret.curve = [point for point in earlier.curve if point["team_steps"] <= done]
        self._resumed_at = [*earlier.settings.get("resumed_at", []), done]


class Plan(NamedTuple):
    """All that decides a run's result, beside its problem."""

    algo: str
    recipe: Recipe
    seed: int


def plan_for(
    problem: Problem,
    algo: str | Recipe | None,
    seed: int | None,
    steps: int | None,
    units: str | None = None,
) -> Plan:
    """`train`'s arguments, checked, with defaults in place of None."""
    if isinstance(algo, Recipe):
        name = "custom"
        recipe = algo
    else:
        name = default_algo(problem) if algo is None else algo
        recipe = recipe_for(name, problem)
    steps = check_integer("steps", recipe.steps if steps is None else steps, 1)
    recipe = replace(recipe, steps=steps, units=recipe.units if units is None else units)
    return Plan(name, recipe, 0 if seed is None else check_integer("seed", seed, 0))


def _run_to_resume(folder: RunFolder, overwrite: bool) -> Run | None:
    """The folder's latest run, unless that is finished and is to be overwritten."""
    run = folder.latest_run()
    if run is None or (overwrite and not run.settings.get("interrupted")):
        print_message(f"{folder.path} holds no stopped run: training from the start.")
        return None
    return run


def _stored_plan(
    run: Run, problem: Problem, algo: str | Recipe | None, **given: int | str | None
) -> Plan:
    """The run's own plan, with which `train`'s arguments must agree unless they are None."""
    try:
        fields = run.settings["recipe"]
        recipe = Recipe(**{**fields, "hidden": tuple(fields["hidden"])})
        plan = Plan(run.settings["algo"], recipe, run.settings["seed"])
    except (KeyError, TypeError) as error:
        raise damaged_settings(run.folder, error) from error

    fix = "Repeat the first command, or start anew with --overwrite in place of --resume."
    if keys := run.policy.problem.differences(problem):
        raise MfgymError(
            f"resume: the run in {run.folder} has a problem that differs in {', '.join(keys)}. "
            f"{fix}"
        )
    stored = {"algo": plan.algo, "seed": plan.seed, **asdict(recipe)}
    wanted: dict[str, Any] = {}
    if isinstance(algo, Recipe):
        wanted = asdict(algo) | {"hidden": tuple(algo.hidden)}
    elif algo is not None:
        wanted = {"algo": algo}
    wanted |= {key: value for key, value in given.items() if value is not None}
    for key, value in wanted.items():
        if value != stored[key]:
            raise MfgymError(
                f"{key}: expected {stored[key]!r}, as in the run in {run.folder}, got {value!r}. "
                f"{fix}"
            )
    return plan


@contextmanager
def isolated() -> Iterator[None]:
    """Leave the global generators as they were, and use one thread.

    Networks this small gain nothing from more, and results then ignore the number of cores.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with keeping_generators():
            yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in the yielded list. A handler of the user's stays in place."""
    received: list[int] = []
    replaced = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in _DEFAULT_HANDLERS:
                replaced[number] = signal.signal(number, lambda sent, frame: received.append(sent))
    try:
        yield received
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)


class _Checkpoints(BaseCallback):
    """Saves the run as it goes, and stops it on a signal: between steps, no update is half done."""

    def __init__(self, trainer: Trainer, folder: RunFolder, signals: list[int]) -> None:
        super().__init__()
        self._trainer = trainer
        self._folder = folder
        self._signals = signals
        self._saved_at = time.monotonic()

    def _on_step(self) -> bool:
        if self._signals:
            raise KeyboardInterrupt
        if time.monotonic() - self._saved_at >= CHECKPOINT_SECONDS:
            try:
                self._trainer.save(self._folder, finished=False)
            except MfgymError as error:  # the disk may have room again by the end
                print_message(f"Warning: training goes on without a new checkpoint. {error}")
            self._saved_at = time.monotonic()
        return True


class _Progress(BaseCallback):
    """Moves the bar, and shows the latest regret beside it."""

    def __init__(self, bar: "tqdm[None]", regret: RegretCallback) -> None:
        super().__init__()
        self._bar = bar
        self._regret = regret

    def _on_step(self) -> bool:
        latest = self._regret.curve[-1]
        key = "team_regret" if "team_regret" in latest else "regret"
        relative = latest[f"relative_{key}"]  # NaN if the optimal cost is not positive
        shown = percent(relative, 3) if math.isfinite(relative) else f"{latest[key]:.4g}"
        self._bar.set_postfix_str(f"{key.replace('_', ' ')} {shown}", refresh=False)
        self._bar.update(min(self._regret.team_steps, self._bar.total) - self._bar.n)
        return True
