"""`check_learner`: train on each probe in a process of its own, and double the budget in doubt."""

import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from mfgym import by_value
from mfgym.benchmark.processes import Processes, Value
from mfgym.benchmark.runner import usable_cores
from mfgym.benchmark.trainers import TrainerLike, check_not_importing, trainers_of
from mfgym.check.probe import Given
from mfgym.check.result import Check
from mfgym.check.training import Crashed, NotEntered, Outcome, habits_of, train_on
from mfgym.check.verdict import PROBES, Examined, next_to_train, weighed_together
from mfgym.errors import MfgymError, check_integer
from mfgym.io import progress_bar, ticking

BUDGET = 50_000  # agent steps, of a probe's first training
# Far enough from 1, and from each other, that mistakes with them show.
PARAMETERS = {"gamma": 0.8, "gae_lambda": 0.5}
SEED_STRIDE = 1000  # between a probe's trainings, so that no accident of one seed is repeated


def check_learner(
    train: TrainerLike,
    seed: int = 0,
    *,
    budget: int = BUDGET,
    workers: int | None = None,
    progress: bool = True,
) -> Check:
    """Train a learner on eight tiny problems, and read from its policies whether it has a bug.

    train:    the suite's trainer, `train(task, seed) -> policy`, or its name as module:attribute.
              It is also given `gamma` and `gae_lambda`, if it has parameters of those names.
    seed:     of the first training on each probe.
    budget:   agent steps for that training. Where a reading is not right, it is doubled.
    workers:  how many processes to use; by default one for each core.
    progress: show a bar on standard error.

    Returns a `Check`, which is true only if the learner has passed. If the trainer crashes, or its
    policy cannot be played, it raises `MfgymError` with the probe and the traceback.

    >>> assert mfgym.check_learner(train)  # doctest: +SKIP
    """
    seed, budget = check_integer("seed", seed, 0), check_integer("budget", budget, 1)
    workers = usable_cores() if workers is None else check_integer("workers", workers, 1)
    check_not_importing("a check")
    with closing(Processes(exits_quickly=True)) as processes:
        return Examiner(train, seed, budget, processes).check(workers, progress)


def _parameters_for(train: Any) -> tuple[dict[str, float], Given]:
    """The keywords to pass, and the values that will then hold. One that the user has set stays."""
    try:
        parameters = by_value.signature(train).parameters
    except ValueError:  # some built-in functions have no signature
        return {}, Given(None, None)
    chosen = train.keywords if isinstance(train, partial) else {}
    by_keyword = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    settings = {
        name: value
        for name, value in PARAMETERS.items()
        if name in parameters and parameters[name].kind in by_keyword and name not in chosen
    }
    values = settings | chosen
    return settings, Given(values.get("gamma"), values.get("gae_lambda"))


class Examiner:
    """One check. Several may share their `processes`, and so import their libraries only once."""

    def __init__(self, train: TrainerLike, seed: int, budget: int, processes: Processes) -> None:
        (self._trainer,) = trainers_of([train], offered=PARAMETERS)
        function = self._trainer.load() if isinstance(train, str) else train
        self._settings, self._given = _parameters_for(function)
        self._seed, self._budget = seed, budget
        self._processes = processes
        self.libraries = self._trainer.libraries()  # that its processes begin with

    def check(self, workers: int, progress: bool) -> Check:
        threads = ThreadPoolExecutor(workers)
        bar = progress_bar(total=len(PROBES), unit="training", disable=not progress)
        try:
            with bar, ticking(bar.refresh):
                for _ in range(min(workers, len(PROBES)) - 1):
                    threads.submit(self._in_worker, int)  # so that its imports are done meanwhile
                unit = self._pilot()
                examined = {probe.name: Examined(probe(unit), self._given) for probe in PROBES}
                while chosen := next_to_train(list(examined.values())):
                    bar.total = bar.n + len(chosen)
                    if again := [each.probe.name for each in chosen if each.readings]:
                        bar.set_postfix_str(f"again, for twice as long: {', '.join(again)}")
                    for each in threads.map(self._train_again, chosen):
                        examined[each.probe.name] = each
                        bar.update()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
        check = Check(tuple(weighed_together(list(examined.values()))))
        crashed = [each.remark for each in examined.values() if each.status == "crashed"]
        if crashed and check.verdict != "failed":  # a bug that has been named may be the cause
            raise MfgymError(f"trainer: {self._trainer.label} {crashed[0]}")
        return check

    def _pilot(self) -> float:
        """Begin one training, to choose the probes' unit and the libraries."""
        probe = PROBES[0]()
        pilot = partial(habits_of, probe, self._trainer, self._settings, self._seed, self._budget)
        try:
            habits = self._in_worker(pilot)
        except BrokenProcessPool:  # a real training will say so
            return probe.unit
        self.libraries += habits.libraries
        return habits.unit

    def _train_again(self, examined: Examined) -> Examined:
        doublings = len(examined.readings)
        probe = examined.probe.for_training(doublings)
        seed, budget = self._seed + SEED_STRIDE * doublings, self._budget * 2**doublings
        training = partial(train_on, probe, self._trainer, self._settings, seed, budget)
        try:
            outcome = self._in_worker(training)
        except BrokenProcessPool as error:
            outcome = Crashed("ended its process", f"{error}.")
        return _after(examined, budget, outcome)

    def _in_worker(self, work: Callable[[], Value]) -> Value:
        return self._processes.run(work, (train_on.__module__, *self.libraries))


def _after(examined: Examined, budget: int, outcome: Outcome) -> Examined:
    probe = examined.probe
    if isinstance(outcome, Crashed):
        remark = (
            f"{outcome.what} on the probe {probe.name}. That has {probe.n_agents} agents, episodes "
            f"of {probe.steps} steps and a budget of {budget:,} agent steps.\n\n{outcome.traceback}"
        )
        return replace(examined, status="crashed", remark=remark.rstrip())
    if isinstance(outcome, NotEntered):
        return replace(examined, status="skipped", remark=outcome.reason)
    levels = outcome.action_levels
    if levels is not None and levels < probe.fewest_levels:
        remark = f"{levels} action levels are too coarse. Use {probe.fewest_levels} or more"
        return replace(examined, status="skipped", remark=remark)
    given = examined.given._replace(action_levels=levels, has_reset_steps=outcome.has_reset_steps)
    examined = replace(examined, given=given)
    return examined.after(budget, probe.read(outcome.played, examined.given))
