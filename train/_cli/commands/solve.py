"""lb-gym solve"""

from lb_gym._evaluation.results import summary
from lb_gym._progress import bars
from lb_gym._text import Table, number
from lb_gym._theory import bounds, solver
from lb_gym.train._cli.flags import Solve
from lb_gym.train._cli.inputs import system_of
from lb_gym.train._cli.terminal import print_json, print_table

_FORMS = {"states": ",", "iterations": ",", "convergence_error": ".1e", "truncation_error": ".1e"}


def run(flags: Solve) -> None:
    system = system_of(flags)
    with bars():
        solution = solver.solve(system)
    values = {name: value for name, value in vars(solution).items() if not name.startswith("_")}
    values |= {
        "finite_bound": bounds.finite_bound(system),
        "fluid_bound": bounds.fluid_bound(system),
    }
    if flags.json:
        print_json(summary(system) | values)
        return
    rows = [(k.replace("_", " "), number(x, _FORMS.get(k, "#.8g"))) for k, x in values.items()]
    print_table(Table(("", "value"), rows, str(system)))
