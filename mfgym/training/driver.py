"""`train`: from a problem to a run's folder, through whatever stops it on the way."""

import math
import os
import signal
import time
from contextlib import ExitStack
from pathlib import Path

from stable_baselines3.common.callbacks import BaseCallback
from tqdm import tqdm

from mfgym.errors import MfgymError
from mfgym.output.numbers import percent
from mfgym.output.progress import progress_bar, tell
from mfgym.problem import ProblemLike, load
from mfgym.recipes import Recipe
from mfgym.training.course import Course, isolated, plan_for
from mfgym.training.folder import (
    check_unprotected,
    claimed,
    drop_unfinished,
    latest_run,
    place_for_new_run,
)
from mfgym.training.replay import replay_of
from mfgym.training.resuming import stored_plan
from mfgym.training.runs import SCORE, Run, save_run, save_score
from mfgym.training.stopping import noting_signals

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
                tell(f"{folder} holds no stopped run: training from the start.")
        if earlier:
            plan = stored_plan(earlier, problem, algo, seed=seed, steps=steps, units=units)
            if not earlier.settings.get("interrupted"):
                tell(f"The run in {earlier.folder} is finished: there is nothing to resume.")
                if not (earlier.folder / SCORE).exists():
                    save_score(earlier)
                return earlier
        else:
            plan = plan_for(problem, algo, seed, steps, units)
        course = Course(problem, plan, earlier)  # a mistake is found before a folder is made
        with noting_signals() as signals:
            if not resume:
                stack.enter_context(claimed(folder))
            place = earlier.folder if earlier else place_for_new_run(folder, overwrite)
            check_unprotected(folder)
            if place != folder and not earlier:  # or after a kill, the old run would pass for this
                _save(course, place, finished=False)
            run = _learn_and_save(course, folder, place, signals, progress)
        save_score(run)
    if signal.SIGTERM in signals:
        raise Terminated(run)
    if signals and not run.settings["interrupted"]:  # too late to stop the run, but not its caller
        raise KeyboardInterrupt
    return run


def _learn_and_save(
    course: Course, folder: Path, place: Path, signals: list[int], progress: bool
) -> Run:
    """A finished run goes to `folder`, and an unfinished one to `place`."""
    plan, done = course.plan, course.regret.team_steps
    shown = {"desc": plan.algo, "unit": " team steps", "disable": not progress}
    try:
        with progress_bar(total=plan.recipe.steps, initial=done, **shown) as bar:
            course.learn(_Progress(bar, course), _Checkpoints(course, place, signals))
    except KeyboardInterrupt:
        _save(course, place, finished=False)  # first, since a large team takes long to score
        course.regret.record()
        run = _save(course, place, finished=False)
        kept = f" The earlier run in {folder} is unchanged." * (place != folder)
        tell(
            f"Interrupted: the policy so far is in {place}.{kept} Repeat with --resume to carry on."
        )
        return run
    run = _save(course, folder, finished=True)
    if place != folder:
        drop_unfinished(folder)
    return run


def _save(course: Course, folder: Path, finished: bool) -> Run:
    run = Run(folder, course.policy(), course.settings(finished), course.regret.curve)
    save_run(run, None if finished else replay_of(course.learner.model))
    return run


class _Checkpoints(BaseCallback):
    """Saves the run as it goes, and stops it on a signal: between steps, the model is whole."""

    def __init__(self, course: Course, place: Path, signals: list[int]) -> None:
        super().__init__()
        self._course, self._place, self._signals = course, place, signals
        self._saved_at = time.monotonic()

    def _on_step(self) -> bool:
        if self._signals:
            raise KeyboardInterrupt
        if time.monotonic() - self._saved_at >= CHECKPOINT_SECONDS:
            try:
                _save(self._course, self._place, finished=False)
            except MfgymError as error:  # the disk may have room again by the end
                tell(f"Warning: training goes on without a new checkpoint. {error}")
            self._saved_at = time.monotonic()
        return True


class _Progress(BaseCallback):
    """Moves the bar, and shows the latest regret beside it."""

    def __init__(self, bar: "tqdm[None]", course: Course) -> None:
        super().__init__()
        self._bar, self._regret = bar, course.regret

    def _on_step(self) -> bool:
        bar, latest = self._bar, self._regret.curve[-1]
        share = latest["relative_regret"]  # NaN if the least cost is not positive
        shown = f"{latest['regret']:.4g}" if not math.isfinite(share) else percent(share, 3)
        bar.set_postfix_str(f"regret {shown}", refresh=False)
        bar.update(min(self._regret.team_steps, bar.total) - bar.n)
        return True
