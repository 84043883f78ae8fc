"""lb-gym tune"""

import dataclasses

from lb_gym._checks import InputError
from lb_gym._evaluation.results import ceiling_of, half_width
from lb_gym._evaluation.suite import evaluate
from lb_gym._files import write_atomically
from lb_gym._model.scenarios import split_system
from lb_gym._model.system import System
from lb_gym._progress import bars
from lb_gym._simulator.rule import Rule
from lb_gym._text import gain_in_percent, number, percent_of
from lb_gym.agents._jlmu import Jlmu
from lb_gym.agents._tuning.policy_file import as_toml, in_words
from lb_gym.agents._tuning.search import Course, Runner, tune
from lb_gym.train._cli.flags import Tune
from lb_gym.train._cli.inputs import system_of
from lb_gym.train._cli.terminal import print_json, say

_HOLDOUT = 0.3


def run(flags: Tune) -> None:
    if flags.out is not None and flags.out.exists() and (flags.out.is_dir() or not flags.overwrite):
        raise InputError(
            f"{flags.out} exists. Choose another file, or pass --overwrite for a file."
        )
    system = unseen = system_of(flags)
    holdout = _HOLDOUT if flags.holdout is None and system.trace is not None else flags.holdout
    if holdout is not None:
        system, unseen = split_system(system, holdout)
    with bars():
        rule = tune(system)
        if flags.out is not None:
            write_atomically(flags.out, as_toml(rule))
        evaluation = evaluate(unseen, {"tuned": rule, "jlmu": "jlmu"}, seed=flags.seed)
    result = evaluation[0]
    if holdout is not None:
        result = dataclasses.replace(result, gain_ci95=_spread_over_time(unseen, rule))
        evaluation = dataclasses.replace(evaluation, results=[result, evaluation[1]])
    ceiling = ceiling_of(evaluation)[1]
    distance = max(ceiling - result.utility, 0) + (result.ci95 or 0)
    if flags.json:
        extra = {"policy": in_words(rule), "file": flags.out and str(flags.out)}
        print_json(evaluation.to_dict() | extra | {"from_optimal_at_most": distance})
        return
    print(evaluation, end="\n\n")
    say(f"Policy: {in_words(rule)}.")
    if holdout is not None:
        say(
            f"It was tuned on the first {1 - holdout:.0%} of the tasks, and measured on the rest. "
            "The gain's interval is that of its changes along the trace."
        )
    say(
        f"It gains {gain_in_percent(result.utility, result.gain, result.gain_ci95)} over JLMU, and "
        f"is at most {number(percent_of(distance, ceiling), '.2g')}% from optimal."
    )
    if flags.out is not None:
        say(f"Use it with: --agents {flags.out}")


def _spread_over_time(system: System, rule: Rule) -> float | None:
    """The half-width of the gain on a trace, taking its stretches for independent samples."""
    course = Course(system, "reporting", lambda arrivals: None)
    stretches = len(course.cuts) - 1
    greedy, tuned = (Runner(course, policy).regrets(stretches) for policy in (Jlmu(system), rule))
    return half_width((greedy - tuned) * stretches / course.cuts[-1])
