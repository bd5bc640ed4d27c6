"""The course of one run, in memory: its plan, its learner, and its curve so far."""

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
from mfgym.policies.copies import keeping_generators
from mfgym.problem import Problem, ProblemLike, load
from mfgym.training.algorithms import learner_for
from mfgym.training.callbacks import RegretCallback
from mfgym.training.models import TrainedPolicy
from mfgym.training.recipes import Recipe, default_algo, recipe_for
from mfgym.training.run_folder import (
    REPLAY,
    SCORE,
    SETTINGS,
    Run,
    check_unprotected,
    claimed,
    drop_unfinished,
    latest_run,
    place_for_new_run,
    replay_of,
    restore_replay,
    save_run,
    save_score,
)

CURVE_POINTS = 10  # evenly spaced
EARLIEST = 32  # times sooner than the first of those, more points begin
PACKAGES = ("mfgym", "numpy", "scipy", "gymnasium", "stable-baselines3", "torch")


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
        name, recipe = "custom", algo
    else:
        name = default_algo(problem) if algo is None else algo
        recipe = recipe_for(name, problem)
    steps = check_integer("steps", recipe.steps if steps is None else steps, 1)
    recipe = replace(recipe, steps=steps, units=recipe.units if units is None else units)
    return Plan(name, recipe, 0 if seed is None else check_integer("seed", seed, 0))


class Trainer:
    """Build it and let it learn inside `isolated()`. With `earlier` it carries that run on."""

    def __init__(self, problem: Problem, plan: Plan, earlier: Run | None = None) -> None:
        solve(problem)  # a problem that cannot be scored is refused now, not after training
        self.problem, self.plan, self._started = problem, plan, time.process_time()
        self._resumed_at: list[int] = []
        done = earlier.policy.model.num_timesteps if earlier else 0
        self.learner = learner_for(problem, plan.recipe, plan.seed, steps_done=done)
        every = max(plan.recipe.steps // CURVE_POINTS, 1)
        first = max(every // EARLIEST, self.learner.rollout_steps + 1)  # once it has learned at all
        self.regret = RegretCallback(problem, every, first=first)
        self.regret.init_callback(self.learner.model)
        if earlier:
            self._carry_on(earlier)

    def _carry_on(self, earlier: Run) -> None:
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

    def learn(self, *callbacks: BaseCallback) -> None:
        self.learner.learn([self.regret, *callbacks])

    def policy(self) -> TrainedPolicy:
        model, recipe = self.learner.model, self.plan.recipe
        return TrainedPolicy(model, self.problem, recipe.acts_for, recipe.history, recipe.units)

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


CHECKPOINT_SECONDS = 15.0


class Terminated(SystemExit):
    """SIGTERM came during training. `.run` is saved, and the program ends with status 143."""

    def __init__(self, run: Run) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.run = run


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
    resume:    carry on the stopped run in `out`, with its own algo, seed, steps and units. A
               finished run is returned as it is, and an empty folder gets a new one.
    progress:  show a bar on standard error.

    Returns the `Run`, which is saved every 15 seconds. Ctrl-C saves it and returns it, with
    `settings["interrupted"]` set. SIGTERM saves it too, and then ends the program.

    >>> print(train("Coupled", "runs/coupled", seed=1).score)  # doctest: +SKIP
    """
    problem, folder, earlier = load(problem), Path(out), None
    with ExitStack() as stack:
        stack.enter_context(isolated())
        if resume:
            stack.enter_context(claimed(folder))
            earlier = latest_run(folder)
            if earlier and overwrite and not earlier.settings.get("interrupted"):
                earlier = None
            if earlier is None:
                print_message(f"{folder} holds no stopped run: training from the start.")
        if earlier:
            plan = stored_plan(earlier, problem, algo, seed=seed, steps=steps, units=units)
            if not earlier.settings.get("interrupted"):
                print_message(
                    f"The run in {earlier.folder} is finished: there is nothing to resume."
                )
                if not (earlier.folder / SCORE).exists():
                    save_score(earlier)
                return earlier
        else:
            plan = plan_for(problem, algo, seed, steps, units)
        trainer = Trainer(problem, plan, earlier)  # a mistake is found before a folder is made
        with noting_signals() as signals:
            if not resume:
                stack.enter_context(claimed(folder))
            place = earlier.folder if earlier else place_for_new_run(folder, overwrite)
            check_unprotected(folder)
            if place != folder and not earlier:  # or after a kill, the old run would pass for this
                _save(trainer, place, finished=False)
            run = _learn_and_save(trainer, folder, place, signals, progress)
        save_score(run)
    if signal.SIGTERM in signals:
        raise Terminated(run)
    if signals and not run.settings["interrupted"]:  # too late to stop the run, but not its caller
        raise KeyboardInterrupt
    return run


def _learn_and_save(
    trainer: Trainer, folder: Path, place: Path, signals: list[int], progress: bool
) -> Run:
    """A finished run goes to `folder`, and an unfinished one to `place`."""
    plan, done = trainer.plan, trainer.regret.team_steps
    shown = {"desc": plan.algo, "unit": " team steps", "disable": not progress}
    try:
        with progress_bar(total=plan.recipe.steps, initial=done, **shown) as bar:
            trainer.learn(_Progress(bar, trainer), _Checkpoints(trainer, place, signals))
    except KeyboardInterrupt:
        _save(trainer, place, finished=False)  # first, since a large team takes long to score
        trainer.regret.record()
        run = _save(trainer, place, finished=False)
        kept = f" The earlier run in {folder} is unchanged." * (place != folder)
        print_message(
            f"Interrupted: the policy so far is in {place}.{kept} Repeat with --resume to carry on."
        )
        return run
    run = _save(trainer, folder, finished=True)
    if place != folder:
        drop_unfinished(folder)
    return run


def _save(trainer: Trainer, folder: Path, finished: bool) -> Run:
    run = Run(folder, trainer.policy(), trainer.settings(finished), trainer.regret.curve)
    save_run(run, None if finished else replay_of(trainer.learner.model))
    return run


class _Checkpoints(BaseCallback):
    """Saves the run as it goes, and stops it on a signal: between steps, the model is whole."""

    def __init__(self, trainer: Trainer, place: Path, signals: list[int]) -> None:
        super().__init__()
        self._trainer, self._place, self._signals = trainer, place, signals
        self._saved_at = time.monotonic()

    def _on_step(self) -> bool:
        if self._signals:
            raise KeyboardInterrupt
        if time.monotonic() - self._saved_at >= CHECKPOINT_SECONDS:
            try:
                _save(self._trainer, self._place, finished=False)
            except MfgymError as error:  # the disk may have room again by the end
                print_message(f"Warning: training goes on without a new checkpoint. {error}")
            self._saved_at = time.monotonic()
        return True


class _Progress(BaseCallback):
    """Moves the bar, and shows the latest regret beside it."""

    def __init__(self, bar: "tqdm[None]", trainer: Trainer) -> None:
        super().__init__()
        self._bar, self._regret = bar, trainer.regret

    def _on_step(self) -> bool:
        bar, latest = self._bar, self._regret.curve[-1]
        share = latest["relative_regret"]  # NaN if the least cost is not positive
        shown = f"{latest['regret']:.4g}" if not math.isfinite(share) else percent(share, 3)
        bar.set_postfix_str(f"regret {shown}", refresh=False)
        bar.update(min(self._regret.team_steps, bar.total) - bar.n)
        return True


_FIX = "Repeat the first command, or start anew with --overwrite in place of --resume."


def stored_plan(
    run: Run, problem: Problem, algo: str | Recipe | None, **asked: int | str | None
) -> Plan:
    """`asked` are `train`'s seed, steps and units. None leaves one to the run."""
    try:
        stored = run.settings["recipe"]
        recipe = Recipe(**{**stored, "hidden": tuple(stored["hidden"])})
        plan = Plan(run.settings["algo"], recipe, run.settings["seed"])
    except (KeyError, TypeError) as error:
        raise MfgymError(
            f"{run.folder / SETTINGS} is damaged ({error!r}). Restore it, or train again."
        ) from error
    if keys := run.policy.problem.differences(problem):
        raise MfgymError(
            f"resume: the run in {run.folder} has a problem that differs in {', '.join(keys)}. "
            f"{_FIX}"
        )
    had = {"algo": plan.algo, "seed": plan.seed, **asdict(recipe)}
    wanted: dict[str, Any] = {"algo": algo}
    if isinstance(algo, Recipe):
        wanted = asdict(algo) | {"hidden": tuple(algo.hidden)}
    wanted |= {key: value for key, value in asked.items() if value is not None}
    for key, value in wanted.items():
        if value != had[key] and (key, value) != ("algo", None):
            raise MfgymError(
                f"{key}: expected {had[key]!r}, as in the run in {run.folder}, got {value!r}. "
                f"{_FIX}"
            )
    return plan


_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)


@contextmanager
def noting_signals() -> Iterator[list[int]]:
    """Yield the list of the signals received. One that has a handler of the user's keeps it."""
    received: list[int] = []
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    taken = [number for number, handler in before.items() if handler in _DEFAULT_HANDLERS]
    if threading.current_thread() is not threading.main_thread():  # which alone may take them
        taken = []
    for number in taken:
        signal.signal(number, lambda number, frame: received.append(number))
    try:
        yield received
    finally:
        for number in taken:
            signal.signal(number, before[number])
