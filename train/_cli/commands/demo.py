"""lb-gym demo"""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lb_gym._checks import InputError
from lb_gym._evaluation.suite import evaluate
from lb_gym._model.system import System
from lb_gym._progress import bars
from lb_gym._theory.solver import is_solvable
from lb_gym.agents._plumbing.network import Network
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.train._cli.flags import Demo
from lb_gym.train._cli.inputs import system_of
from lb_gym.train._cli.terminal import print_json, say
from lb_gym.train._learning.api import start
from lb_gym.train._learning.checkpoints import Hooks
from lb_gym.train._reports.demo import differences_in_words, write_demo_report

_NEAR_ENOUGH = 0.999
"""The share of the gap from JLMU to the optimum at which training stops."""


def run(flags: Demo) -> None:
    system = system_of(flags)
    usual = (Path("results", f"demo-{count}") for count in itertools.count(1))
    folder = flags.out or next(path for path in usual if not path.exists())
    trained = folder / "run"
    if any(trained.glob("*")):
        raise InputError(f"{folder} holds a run already. Choose another folder with --out.")
    agents: dict[str, Any] = {"ppo": trained} | {name: name for name in ("jlmu", "slta", "whittle")}
    settings = {"steps": flags.steps, "seed": flags.seed}
    with bars() as bar:
        judge = None
        if is_solvable(system, cheaply=True):
            agents["optimal"] = "optimal"
            settings["checkpoint_steps"] = 16_384
            judge = _is_optimal(system)
        done = start(system, trained, settings, False, Hooks(bar.training, judge))
        evaluation = evaluate(system, agents, seed=flags.seed)
    learned = differences_in_words(trained, read_run(trained).interface)
    if not done["finished"]:
        learned += (
            f" It reached the optimum in {done['steps']:,} steps, and training stopped there."
        )
    report = write_demo_report(folder, trained, evaluation, learned)
    paths = {"report": str(report), "plot": str(folder / "comparison.png"), "run": str(trained)}
    if flags.json:
        print_json(evaluation.to_dict() | paths | {"learned": learned, "steps": done["steps"]})
        return
    print(evaluation, end="\n\n")
    say(learned)
    for name, path in paths.items():
        say(f"{name}: {path}")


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
