"""The demo: training PPO, comparing it with the baselines, and saying what it has learned."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lb_gym import Evaluation, InputError, System, UtilityLBVectorEnv, evaluate
from lb_gym._envs.options import Interface
from lb_gym._evaluation.results import table_of
from lb_gym._model.system import ranking
from lb_gym._theory.solver import is_solvable
from lb_gym.agents._plumbing.network import Network
from lb_gym.agents._plumbing.registry import make
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.train._learning.api import start
from lb_gym.train._learning.checkpoints import Hooks, Progress
from lb_gym.train._learning.folder import read_checkpoint
from lb_gym.train._reports.figures import (
    BOUND_STYLES,
    agent_style,
    draw_gains,
    greedy_utility,
    new_figure,
    scale_of_gains,
)
from lb_gym.train._reports.page import Section, write_report

_NEAR_ENOUGH = 0.999
"""The share of the gap from JLMU to the optimum at which training stops."""
_ENVS = 64
_STEPS = 1500


def demo(
    system: System, folder: Path, steps: int | None, seed: int, progress: Progress
) -> tuple[Evaluation, str, int]:
    """Train PPO and write a report. Return the comparison, what it learned, and its steps."""
    run = folder / "run"
    if any(run.glob("*")):
        raise InputError(f"{folder} holds a run already. Choose another folder with --out.")
    agents: dict[str, Any] = {"ppo": run} | {name: name for name in ("jlmu", "slta", "whittle")}
    settings = {"steps": steps, "seed": seed}
    judge = None
    if is_solvable(system, cheaply=True):
        agents["optimal"] = "optimal"
        settings["checkpoint_steps"] = 16_384
        judge = _is_optimal(system)
    done = start(system, run, settings, False, Hooks(progress, judge))
    evaluation = evaluate(system, agents, seed=seed)
    learned = differences_in_words(run, read_run(run).interface)
    if not done["finished"]:
        learned += (
            f" It reached the optimum in {done['steps']:,} steps, and training stopped there."
        )
    _write_report(folder, run, evaluation, learned)
    return evaluation, learned, done["steps"]


def _is_optimal(system: System) -> Callable[[Network], bool]:
    known = evaluate(system, ["jlmu"], exact=True)
    assert known.optimal is not None
    gap = known.optimal - known[0].utility
    goal = known.optimal - max((1 - _NEAR_ENOUGH) * gap, 1e-5 * abs(known.optimal))

    def judge(network: Network) -> bool:
        try:
            return evaluate(system, [network], exact=True, optimum=False)[0].utility >= goal
        except InputError:  # an untrained network may have a chain that is too large or too slow
            return False

    return judge


def _write_report(folder: Path, run: Path, evaluation: Evaluation, learned: str) -> Path:
    figure, ((left, right),) = new_figure(1, 2)
    draw_gains(left, evaluation)
    greedy = greedy_utility(evaluation)
    scale = scale_of_gains(evaluation)[0]
    steps, _, _, _, gain, error = np.array(read_checkpoint(read_run(run)).curve).T
    right.errorbar(steps / 1000, scale * gain, scale * error, **agent_style("ppo"))
    right.axhline(0, **agent_style("jlmu") | {"marker": None, "lw": 1})
    if evaluation.optimal is not None:
        best = scale * (evaluation.optimal - greedy)
        right.axhline(best, label="optimum", **BOUND_STYLES["finite bound"])
    right.set(xlabel="thousands of training steps", ylabel=left.get_xlabel())
    right.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=9)

    text = (
        "JLMU sends each task where it adds the most utility now. A conservative policy gives "
        "some of that up, to keep valuable pools from running empty. All agents meet the same "
        "tasks. Bars are 95% intervals, most of them smaller than their markers."
    )
    title = "A trained agent beside the baselines"
    rows = evaluation.rows()
    section = Section(
        "comparison", title, [text, learned], figure, rows, table=table_of(evaluation)
    )
    return write_report(folder, "lb-gym demo", [section])


def differences(agent: Any, interface: Interface) -> tuple[Counter[tuple[int, int, int]], int]:
    """Count how often the agent fills slot (i, j) where JLMU would take class k, and its arrivals.

    The agent must give class actions from histograms. Slots of equal worth do not count.
    """
    system = interface.system
    envs = UtilityLBVectorEnv(_ENVS, system, **interface.arguments())
    policy = make(agent, envs)
    observations = envs.reset(seed=0)[0]
    counts: Counter[tuple[int, int, int]] = Counter()
    rows = np.arange(_ENVS)
    for _ in range(_STEPS):
        actions = policy.predict(observations)[0]
        fewest = np.minimum.reduceat(envs.occupancy, np.cumsum([0, *system.pools[:-1]]), axis=1)
        worth = ranking(system).worth(int(fewest.max()) + 1)[np.arange(len(system.pools)), fewest]
        slots = np.c_[actions, fewest[rows, actions] + 1, worth.argmax(axis=1)]
        counts.update(map(tuple, slots[worth[rows, actions] < worth.max(axis=1)].tolist()))
        observations = envs.step(actions)[0]
    return counts, _ENVS * _STEPS


def differences_in_words(agent: Any, interface: Interface) -> str:
    counts, total = differences(agent, interface)
    share = counts.total() / total
    if share < 0.005:
        return "The trained agent chooses as JLMU does, at over 99.5% of arrivals."
    usual = [slot for slot, count in counts.most_common(3) if count > 0.1 * counts.total()]
    moves = "; ".join(_move(interface.system, *slot, counts[slot] / total) for slot in usual)
    text = f"The trained agent departs from JLMU at {share:.0%} of arrivals."
    return f"{text} It gives {moves}." if moves else text


def _move(system: System, index: int, task: int, greedy: int, share: float) -> str:
    names = system.class_names
    worth = ranking(system).worth(task)[index, task - 1]
    return (
        f"a {names[index]} pool its task number {task}, worth {worth:.3g} for now, "
        f"where JLMU would take a {names[greedy]} pool ({share:.0%})"
    )
