"""lb-gym bound"""

from lb_gym._checks import InputError
from lb_gym._evaluation.results import summary
from lb_gym._progress import bars
from lb_gym._text import Table, estimate
from lb_gym._theory import bounds, solver
from lb_gym.train._cli.flags import Bound
from lb_gym.train._cli.inputs import system_of
from lb_gym.train._cli.terminal import print_json, print_table


def run(flags: Bound) -> None:
    if flags.seconds is not None and not flags.tight:
        raise InputError("--seconds goes with --tight.")
    system = system_of(flags)
    values = {
        "fluid_bound": bounds.fluid_bound(system),
        "finite_bound": bounds.finite_bound(system),
    }
    if flags.tight:
        with bars():
            values["tight_bound"] = solver.tight_bound(
                system, solver.USUAL_SECONDS if flags.seconds is None else flags.seconds
            )
    slot = bounds.marginal_slot(system)
    slot_class = system.class_names[slot.pool_class]
    tasks = bounds.optimal_assignment(system).sum(axis=1).tolist()
    rows = list(zip(system.class_names, system.pools, tasks, slot.thresholds, strict=True))
    if flags.json:
        keys = ("class", "pools", "tasks_per_pool", "threshold")
        details = {
            "assignment": [dict(zip(keys, row, strict=True)) for row in rows],
            "marginal_slot": {"class": slot_class, "task": slot.task, "worth": slot.worth},
            "r_star": slot.rank,
        }
        print_json(summary(system) | values | details)
        return
    names = {"tight_bound": "tight", "finite_bound": "finite", "fluid_bound": "fluid (asymptotic)"}
    notes = [
        f"The marginal slot is task {slot.task} of a {slot_class} pool, worth {slot.worth:.6g}; "
        f"its rank is r* = {slot.rank}.",
        ",  ".join(
            f"{name} bound {estimate(values[key])}" for key, name in names.items() if key in values
        ),
    ]
    headings = ("class", "pools", "optimal tasks per pool", "SLTA's threshold at r*")
    print_table(Table(headings, rows, str(system), notes))
