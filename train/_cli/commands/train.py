"""lb-gym train"""

from lb_gym._checks import InputError
from lb_gym._evaluation.results import summary
from lb_gym._evaluation.suite import evaluate
from lb_gym._model.plain import to_plain
from lb_gym._model.scenarios import split_system
from lb_gym._model.system import System
from lb_gym._progress import bars
from lb_gym._text import estimate
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.train._cli.flags import Train
from lb_gym.train._cli.inputs import settings_of, system_of
from lb_gym.train._cli.terminal import print_json, say
from lb_gym.train._learning.api import resume, train
from lb_gym.train._learning.folder import read_settings, read_system


def run(flags: Train) -> None:
    settings = settings_of(flags)
    if flags.resume and flags.overwrite:
        raise InputError("Pass --resume or --overwrite, not both.")
    system = _resumed_system(flags) if flags.resume else system_of(flags)
    with bars() as bar:
        if flags.resume:
            done = resume(flags.out, progress=bar.training, **settings)
        else:
            done = train(
                system, flags.out, overwrite=flags.overwrite, progress=bar.training, **settings
            )
        holdout = read_settings(read_run(flags.out))["holdout"]
        held_out = None
        if holdout is not None:
            rest = split_system(system, holdout)[1]
            held_out = evaluate(rest, [flags.out, "jlmu"], replications=1)
    if flags.json:
        extra = {"run": str(flags.out), "holdout": held_out and held_out.to_dict()}
        print_json(summary(system) | done | extra)
        return
    say(f"Trained on {system} for {done['steps']:,} steps in {done['seconds']:.0f} s.")
    best = estimate(done["best_utility"])
    say(f"Kept the policy of step {done['best_steps']:,}, which scored {best}.")
    if held_out is not None:
        say("On the part of the trace that was held out:")
        print(held_out)
    say(f"Compare it with: lb-gym evaluate --agents {flags.out} jlmu")


def _resumed_system(flags: Train) -> System:
    stored = read_system(read_run(flags.out))
    asked = system_of(flags, stored)
    spans = [system.trace and (len(system.trace), system.trace.span) for system in (stored, asked)]
    if to_plain(asked) != to_plain(stored) or spans[0] != spans[1]:
        raise InputError(f"The run in {flags.out} is for another system ({stored}), not {asked}.")
    return stored
