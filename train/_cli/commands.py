"""What each command does. Those that draw import matplotlib for themselves."""

import itertools
import warnings
from pathlib import Path

import lb_gym.train
from lb_gym._checks import InputError
from lb_gym._evaluation import suite
from lb_gym._evaluation.results import summary
from lb_gym._model.plain import to_plain
from lb_gym._model.scenarios import split_system
from lb_gym._model.system import System
from lb_gym._theory import bounds, solver
from lb_gym.agents._plumbing.saved import read_run
from lb_gym.train._cli import flags as cli
from lb_gym.train._cli.inputs import settings_of, system_of, system_of_first_run
from lb_gym.train._cli.terminal import (
    bars,
    estimate,
    number,
    print_evaluation,
    print_json,
    print_table,
    say,
)
from lb_gym.train._learning.folder import read_settings, read_system


def demo(flags: cli.Demo) -> None:
    from lb_gym.train._reports.demo import write_demo_report

    system = system_of(flags)
    usual = (Path("results", f"demo-{count}") for count in itertools.count(1))
    folder = flags.out or next(path for path in usual if not path.exists())
    if any((folder / "run").glob("*")):
        raise InputError(f"{folder} holds a run already. Choose another folder with --out.")
    agents = {"ppo": folder / "run"} | {name: name for name in ("jlmu", "slta", "whittle")}
    if solver.is_solvable(system, cheaply=True):
        agents["optimal"] = "optimal"
    with bars() as bar:
        lb_gym.train.train(
            system, folder / "run", progress=bar.training, steps=flags.steps, seed=flags.seed
        )
        found = suite.evaluate(system, agents, seed=flags.seed, progress=bar.advance)
    report = write_demo_report(folder, folder / "run", found)
    paths = {"report": report, "plot": folder / "comparison.png", "run": folder / "run"}
    if flags.json:
        return print_json(found.to_dict() | {name: str(path) for name, path in paths.items()})
    print_evaluation(found)
    for name, path in paths.items():
        say(f"{name}: {path}")
    return None


def bound(flags: cli.Bound) -> None:
    system = system_of(flags)
    fluid = bounds.fluid_bound(system)
    finite = bounds.finite_bound(system)
    tasks = bounds.optimal_assignment(system).sum(axis=1).tolist()
    classes = list(zip(system.class_names, system.pools, tasks, strict=True))
    if flags.json:
        assignment = [{"class": c, "pools": k, "tasks_per_pool": x} for c, k, x in classes]
        found = {"fluid_bound": fluid, "finite_bound": finite, "assignment": assignment}
        print_json(summary(system) | found)
    else:
        rows = [(name, pools, f"{each:.6g}") for name, pools, each in classes]
        print_table(system, ("class", "pools", "optimal tasks per pool"), rows)
        say(f"finite bound {finite:.6f},  fluid (asymptotic) bound {fluid:.6f}")


def evaluate(flags: cli.Evaluate) -> None:
    usual = ("jlmu", "whittle") if flags.exact else ("jlmu", "slta", "whittle")
    agents = usual if flags.agents is None else flags.agents
    system = system_of(flags, "hedge" if flags.scenario else system_of_first_run(agents))
    if flags.holdout is not None:
        system = split_system(system, flags.holdout)[1]
    names = ("horizon", "warmup", "replications", "seed", "exact", "threads")
    with bars() as bar:
        settings = {name: getattr(flags, name) for name in names}
        found = suite.evaluate(system, agents, progress=bar.advance, **settings)
    if flags.json:
        print_json(found.to_dict())
    else:
        print_evaluation(found)


def solve(flags: cli.Solve) -> None:
    system = system_of(flags)
    with bars() as bar:
        bar.advance("solving", 0)
        solution = solver.solve(system)
    found = {name: value for name, value in vars(solution).items() if not name.startswith("_")}
    found |= {
        "finite_bound": bounds.finite_bound(system),
        "fluid_bound": bounds.fluid_bound(system),
    }
    if flags.json:
        print_json(summary(system) | found)
    else:
        forms = {
            "states": ",",
            "iterations": ",",
            "convergence_error": ".1e",
            "truncation_error": ".1e",
        }
        rows = [(k.replace("_", " "), number(x, forms.get(k, ".7f"))) for k, x in found.items()]
        print_table(system, ("", "value"), rows)


def train(flags: cli.Train) -> None:
    settings = settings_of(flags)
    if flags.resume and flags.overwrite:
        raise InputError("Pass --resume or --overwrite, not both.")
    system = _resumed_system(flags) if flags.resume else system_of(flags)
    with bars() as bar:
        if flags.resume:
            done = lb_gym.train.resume(flags.out, progress=bar.training, **settings)
        else:
            settings |= {"overwrite": flags.overwrite, "progress": bar.training}
            done = lb_gym.train.train(system, flags.out, **settings)
        holdout = read_settings(read_run(flags.out))["holdout"]
        held_out = None
        if holdout is not None:
            rest = split_system(system, holdout)[1]
            held_out = suite.evaluate(rest, [flags.out, "jlmu"], replications=1)
    if flags.json:
        extra = {"run": str(flags.out), "holdout": held_out and held_out.to_dict()}
        return print_json(summary(system) | done | extra)
    say(f"Trained on {system} for {done['steps']:,} steps in {done['seconds']:.0f} s.")
    say(f"Kept the policy of step {done['best_steps']:,}, which scored {done['best_utility']:.6f}.")
    if held_out is not None:
        say("On the part of the trace that was held out:")
        print_evaluation(held_out)
    return say(f"Compare it with: lb-gym evaluate --agents {flags.out} jlmu")


def _resumed_system(flags: cli.Train) -> System:
    stored = read_system(read_run(flags.out))
    asked = system_of(flags, stored)
    spans = [system.trace and (len(system.trace), system.trace.span) for system in (stored, asked)]
    if to_plain(asked) != to_plain(stored) or spans[0] != spans[1]:
        raise InputError(f"The run in {flags.out} is for another system ({stored}), not {asked}.")
    return stored


def sweep(flags: cli.Sweep) -> int:
    names = (
        "n",
        "rho",
        "agents",
        "seeds",
        "horizon",
        "warmup",
        "replications",
        "workers",
        "scheduler",
    )
    system = system_of(flags)
    settings = {name: getattr(flags, name) for name in names}
    with bars() as bar:
        found = lb_gym.train.sweep(
            system,
            flags.out,
            training=settings_of(flags),
            progress=lambda done, total: bar.show("sweep", done, total, "cells"),
            **settings,
        )
    for kind in ("skipped", "failed"):
        for cell in found[kind]:
            where = "{agent} at n = {n}, rho = {rho:g}, seed {seed}: {reason}".format(**cell)
            warnings.warn(f"{kind} {where}", stacklevel=1)
    if flags.json:
        print_json(found)
    else:
        rows = [
            (
                r["agent"],
                r["n"],
                f"{r['rho']:g}",
                r["seed"],
                estimate(r["utility"], r["ci95"]),
                estimate(r["gain"], r["gain_ci95"], "+"),
            )
            for r in found["results"]
        ]
        print_table(system.name, ("agent", "n", "rho", "seed", "utility", "gain over jlmu"), rows)
        say(f"report: {found['report']}")
    return 1 if found["failed"] else 0


def reproduce(flags: cli.Reproduce) -> None:
    with bars() as bar:
        report = lb_gym.train.reproduce(
            flags.out, flags.what, seed=flags.seed, progress=bar.advance
        )
    if flags.json:
        print_json({"report": str(report)})
    else:
        say(f"report: {report}")
