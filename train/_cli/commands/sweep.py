"""lb-gym sweep"""

import warnings

from lb_gym._progress import bars
from lb_gym.train._cli.flags import Sweep
from lb_gym.train._cli.inputs import settings_of, system_of
from lb_gym.train._cli.terminal import print_json, print_table, say
from lb_gym.train._reports.sweep import sweep_table
from lb_gym.train._sweeps.sweep import sweep

_GRID = ("n", "rho", "agents", "seeds")
_SETTINGS = ("horizon", "warmup", "replications", "workers", "scheduler")


def run(flags: Sweep) -> int:
    system = system_of(flags)
    with bars() as bar:
        outcome = sweep(
            system,
            flags.out,
            training=settings_of(flags),
            progress=lambda done, total: bar.show("sweep", done, total, "cells"),
            **{name: getattr(flags, name) for name in (*_GRID, *_SETTINGS)},
        )
    for kind in ("skipped", "failed"):
        for cell in outcome[kind]:
            where = "{agent} at n = {n}, rho = {rho:g}, seed {seed}: {reason}".format(**cell)
            warnings.warn(f"{kind} {where}", stacklevel=1)
    if flags.json:
        print_json(outcome)
    else:
        print_table(sweep_table(outcome["results"], system.name))
        say(f"report: {outcome['report']}")
    return 1 if outcome["failed"] else 0
