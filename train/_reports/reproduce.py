"""The paper's table, figures and counterexample, computed afresh."""

from collections.abc import Callable
from pathlib import Path

from lb_gym._checks import one_of, whole
from lb_gym._pages.page import Section, write_report
from lb_gym._types import PathLike
from lb_gym.train._reports import small_systems
from lb_gym.train._reports.convergence import convergence
from lb_gym.train._reports.sample_paths import fluid, learning
from lb_gym.train._reports.table1 import table1

PARTS: dict[str, Callable[[int], Section]] = {
    "table1": table1,
    "assignments": small_systems.assignments,
    "counterexample": small_systems.counterexample,
    "fluid": fluid,
    "slta": learning,
    "convergence": convergence,
}


def reproduce(
    out: PathLike,
    what: str = "all",
    *,
    seed: int = 0,
    progress: Callable[[str, float], None] | None = None,
) -> Path:
    """Compute the paper's results, and write a page with a CSV and a PNG file for each part.

    Args:
        out: The folder for them.
        what: all, table1, assignments, counterexample, fluid, slta or convergence.
        seed: For the simulations.
        progress: Called with a part's name, and 0 as it begins and 1 as it ends.

    Returns:
        The path of the page.

    Raises:
        InputError: If the part is unknown.

    Examples:
        >>> lb_gym.train.reproduce("paper", "assignments").name
        'report.html'
    """
    names = list(PARTS) if one_of("part", what, ("all", *PARTS)) == "all" else [what]
    seed = whole("seed", seed, least=0)
    report = progress or (lambda name, fraction: None)
    Path(out).mkdir(parents=True, exist_ok=True)
    sections = []
    for name in names:
        report(name, 0.0)
        sections.append(PARTS[name](seed))
        report(name, 1.0)
    title = "Goldsztajn, Borst and van Leeuwaarden's load balancing results, reproduced"
    return write_report(Path(out), title, sections)
