"""Evolution strategies on the bonuses of `SlotScores`, inside the compiled event loop.

Each round draws some directions, and plays plus and minus each on the same tasks. It weighs a
direction by the signed rank of the difference in regret, and steps along the sum (Salimans and
others, 2017; Mania, Guy and Recht, 2018). The answer is an average of the latest steps.
"""

import math
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from lb_gym import InputError, System
from lb_gym._checks import located
from lb_gym._envs.options import Interface
from lb_gym._jit import cores
from lb_gym._model.scenarios import split_system
from lb_gym._model.system import arrival_rate, cycle_of, ranking
from lb_gym._seeds import derive_seeds
from lb_gym._simulator.replaying import Replay
from lb_gym._types import Array, Floats
from lb_gym.agents._plumbing.slot_scores import (
    FEATURES,
    LARGEST_OPTION,
    OPTIONS,
    SlotScores,
    draws_among_slots,
)
from lb_gym.agents._tuning.search import GOLDEN_RATIO, JUDGED_ON
from lb_gym.train._learning import folder as files
from lb_gym.train._learning.checkpoints import Hooks, Validation
from lb_gym.train._learning.defaults import interface_of, training_part
from lb_gym.train._learning.departures import differences_in_words

DIRECTIONS = 16
_NOISE = 0.12
_FINAL_SHARE = 0.2
"""The noise and the step fall to this share of their first size."""
_FIRST_ARRIVALS = 10_000
_LAST_ARRIVALS = 40_000
_FEWEST_ROUNDS = 60
_SHRINKAGE = 0.01
"""Without it, the weights of slots that never compete would drift at random."""
_AVERAGING = 6
"""The average mostly remembers about one in this many of the rounds so far."""
_MOST_ROWS = 8
"""The most rows of weights for the levels of one class. Further levels share rows."""
_LEVELS_ABOVE = 4
"""A cautious policy may fill this many levels past the best placement."""
_PIECES = 4
_OPTION_SCALE = 3.0
"""What a unit of the search adds to the logarithm of one of `forecast`'s options."""


def evolve(
    folder: Path,
    system: System,
    settings: dict[str, Any],
    checkpoint: files.Checkpoint,
    hooks: Hooks,
    begin: Callable[[], None],
) -> str:
    """Train a run to its end, and return what its policy does, in words.

    `begin` is called once the settings have proved sound. On a trace, the search gets the first
    part of the training tasks, and checkpoints are judged on the rest.
    """
    searched = judged = training_part(system, settings)
    if searched.trace is not None:
        with located("The trace is too short to learn from"):
            searched, judged = split_system(searched, JUDGED_ON)
    threads = hooks.threads or cores()
    search = Search(interface_of(searched, settings), settings)
    interface = interface_of(judged, settings)
    validation = Validation(judged, settings, threads)
    progress = hooks.progress or (lambda done, total, best: None)
    total = settings["steps"]
    done = checkpoint.steps
    if checkpoint.curve:
        search.restore(checkpoint.weights)
    begin()
    began = time.perf_counter() - (checkpoint.curve[-1][1] if checkpoint.curve else 0)

    def record() -> None:
        arrays = search.arrays()
        scores = validation.score(SlotScores(interface, arrays) if done else None)
        checkpoint.curve.append([done, time.perf_counter() - began, *scores])
        checkpoint.weights = search.state
        is_jlmu = checkpoint.best_row is checkpoint.curve[0]
        checkpoint.best = arrays | {"is_jlmu": np.array(is_jlmu)}

    if not checkpoint.curve:
        record()
    files.save(folder, system, settings, checkpoint)
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        while done < total:
            best = checkpoint.best_row[2]
            stop = min(done + settings["checkpoint_steps"], total)
            while done < stop:
                done += search.improve(done, threads, pool)
                progress(min(done, total), total, best)
            record()
            files.save(folder, system, settings, checkpoint)
    progress(total, total, checkpoint.best_row[2])
    if checkpoint.best["is_jlmu"]:
        return "Nothing that it tried beat JLMU on unseen tasks, so the trained agent is JLMU."
    return _in_words(SlotScores(interface, checkpoint.best))


def _in_words(rule: SlotScores) -> str:
    text = differences_in_words(rule)
    if not rule.picks_class:
        spread, growth, decay = rule.arrays["options"]
        text += (
            f" It ages reports and draws among the best slots as forecast does, with spread "
            f"{spread:.2g}, growth {growth:.2g} and decay {decay:.2g}."
        )
    return text


class Search:
    """The search on one system. Its state is three arrays, so that a run can be resumed."""

    def __init__(self, interface: Interface, settings: Mapping[str, Any]) -> None:
        self._interface = interface
        self._system = system = interface.system
        self._settings = settings
        replays = [replay for k in range(4) for replay in self._replays("survey", k, 20_000)]
        running = np.concatenate([replay.running() for replay in replays])
        loads = system.rho * np.concatenate([replay.load for replay in replays])
        interval = system.reports.interval if system.reports else 0.0
        spreads = np.array([running.std(), loads.std() * interface.observe_load, interval / 2])
        is_used = spreads > 1e-9 * np.array([1, system.rho, 0])
        self._is_used = np.r_[True, True, is_used]
        row, self._class_of_row, self._unit = _rows(system, running)
        self._fixed = {
            "row": row,
            "centre": np.array([running.mean(), loads.mean(), interval / 2]),
            "scale": np.divide(1, spreads, out=np.zeros(3), where=is_used),
        }
        size = len(self._class_of_row) * self._is_used.sum()
        size += len(OPTIONS) * draws_among_slots(interface)
        self.state = {"point": np.zeros(size), "average": np.zeros(size), "rounds": np.array(0)}
        self._rule = SlotScores(interface, self.arrays())

    def restore(self, state: dict[str, Array]) -> None:
        shapes = [{name: x.shape for name, x in each.items()} for each in (state, self.state)]
        if shapes[0] != shapes[1]:
            raise InputError("The checkpoint is damaged: it does not fit this run's search.")
        self.state = state

    def arrays(self) -> dict[str, Array]:
        """The policy so far, as `SlotScores` takes it."""
        (weights,) = self._weights(self.state["average"][None])
        bonus, options = np.split(weights, [-len(OPTIONS)])
        return self._fixed | {"bonus": bonus.reshape(-1, len(FEATURES)), "options": options}

    def improve(self, steps_done: int, threads: int, pool: Executor) -> int:
        """Do one round, and return the arrivals that it played."""
        total = self._settings["steps"]
        done = steps_done / total
        rounds = int(self.state["rounds"])
        point = self.state["point"]
        arrivals = _FIRST_ARRIVALS * (_LAST_ARRIVALS / _FIRST_ARRIVALS) ** done
        arrivals = max(arrivals, 20 * self._system.n * self._system.rho)
        arrivals = min(arrivals, total / (2 * DIRECTIONS * _FEWEST_ROUNDS))
        replays = self._replays("tasks", rounds, math.ceil(arrivals))

        size = _FINAL_SHARE**done
        rng = np.random.default_rng(derive_seeds(self._settings["seed"], f"directions {rounds}"))
        directions = rng.standard_normal((DIRECTIONS, len(point)))
        variants = self._weights(point + _NOISE * size * np.r_[directions, -directions])

        def play(part: Floats) -> Floats:
            regrets = [self._weight(each) * each.regrets(self._rule, part) for each in replays]
            return np.asarray(np.sum(regrets, axis=0))

        first, *others = np.array_split(variants, min(threads, len(variants)))
        waiting = [pool.submit(play, part) for part in others]
        regrets = np.concatenate([play(first), *(part.result() for part in waiting)])
        gains = regrets[DIRECTIONS:] - regrets[:DIRECTIONS]
        gains[np.abs(gains) < 1e-9 * regrets.max()] = 0
        ranks = np.sign(gains) * (np.abs(gains).argsort().argsort() + 1) / DIRECTIONS
        step = self._settings["learning_rate"] * size
        point = (1 - _SHRINKAGE * step) * point + step * (ranks[:, None] * directions).mean(axis=0)
        average = self.state["average"]
        average = average + (point - average) * _AVERAGING / (rounds + _AVERAGING)
        self.state = {"point": point, "average": average, "rounds": np.array(rounds + 1)}
        return len(variants) * sum(replay.steps for replay in replays)

    def _weights(self, points: Floats) -> Floats:
        """For each point of the search, the weights that the rule's kernel reads."""
        rows = len(self._class_of_row)
        classes = len(self._system.classes)
        size = rows * self._is_used.sum()
        bonus = np.zeros((len(points), rows, len(FEATURES)))
        bonus[:, :, self._is_used] = self._unit * points[:, :size].reshape(len(points), rows, -1)
        bonus[:, classes:] += bonus[:, self._class_of_row[classes:]]
        options = np.ones((len(points), len(OPTIONS)))
        if size < points.shape[1]:
            options = np.minimum(np.exp(_OPTION_SCALE * points[:, size:]), LARGEST_OPTION)
        return np.hstack([bonus.reshape(len(points), -1), options])

    def _replays(self, purpose: str, count: int, arrivals: int) -> list[Replay]:
        """The tasks of a round: one path, or pieces from all over a long cycle or a trace."""
        system = self._system
        cycle = cycle_of(system)
        pieces = 1
        if system.trace is not None or arrivals < cycle * arrival_rate(system):
            pieces = int(np.clip(arrivals / (10 * system.n * system.rho), 1, _PIECES))
        steps = math.ceil(arrivals / pieces)
        if system.trace is not None:
            steps = min(steps, math.ceil(len(system.trace) / 2))
            cycle = 0.0  # a key draws the place of a window
        keys = derive_seeds(self._settings["seed"], f"{purpose} {count}", pieces)
        return [
            Replay(system, key, steps, cycle * (piece + count * GOLDEN_RATIO % 1) / pieces)
            for piece, key in enumerate(keys)
        ]

    def _weight(self, replay: Replay) -> float:
        """A piece of a cycle stands for a share of the time, and one of a trace for its tasks."""
        return 1.0 if self._system.trace is not None else 1 / replay.time


def _rows(system: System, running: Array) -> tuple[Array, Array, float]:
    """Lay out the rows of weights, going by the best placement of the usual numbers of tasks.

    Returns each slot's row, each row's class, and a unit for the bonuses. The first rows are those
    of whole classes. The slots that compete add a row of their own to that of their class.
    """
    classes = len(system.classes)
    usual = np.quantile(running, [0.01, 0.99])
    slots = ranking(system).slots(usual[1])
    full_when_quiet, full_when_busy = (
        np.bincount(slots.pool_class[slots.tasks_before[1:] <= tasks], minlength=classes)
        for tasks in usual
    )
    lows = np.maximum(full_when_quiet - 1, 0)
    highs = full_when_busy + _LEVELS_ABOVE
    worth = ranking(system).worth(int(highs.max()))
    class_of_row = list(range(classes))
    row = np.repeat(np.arange(classes)[:, None], highs.max() + 1, axis=1)
    competing = []
    for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
        competing += worth[index, low : full_when_busy[index] + 2].tolist()
        if worth[index, 0] != worth[index, high - 1]:
            count = min(high - low, _MOST_ROWS)
            row[index, low:high] = len(class_of_row) + np.arange(high - low) * count // (high - low)
            class_of_row += [index] * count
    return row, np.array(class_of_row), float(np.ptp(competing)) / 2
