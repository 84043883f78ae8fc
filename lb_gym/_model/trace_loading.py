"""Traces from files."""

import warnings
from pathlib import Path

from lb_gym._checks import located
from lb_gym._model.trace import Trace
from lb_gym._readers.trace_file import describe_skipped, read_tasks
from lb_gym._types import PathLike


def example_trace() -> Path:
    """The path of a small synthetic trace that ships with the package."""
    return Path(__file__).parents[1] / "examples" / "synthetic-trace.csv"


def read_trace(
    path: PathLike,
    *,
    start_column: str | None = None,
    end_column: str | None = None,
    duration_column: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
) -> Trace:
    """Read the tasks of a CSV or TSV file. Unusable rows get a warning, and are in `skipped`.

    Args:
        path: A file with a header row, a start column, and an end or a duration column.
        start_column: The name of that column, if it is not a usual one.
        end_column: Likewise.
        duration_column: Likewise.
        dates: "day-first" or "month-first", for a file that does not show which.
        decimal: "point" or "comma", for a file that does not show which.
        time_unit: The unit of numbers in columns whose name has none: ns, us, ms, s, min, h, d.
    """
    with located(path):
        recording = read_tasks(
            Path(path), start_column, end_column, duration_column, dates, decimal, time_unit
        )
        trace = Trace(recording.starts, recording.ends)
    trace.skipped = recording.skipped
    for note in describe_skipped(recording.skipped):
        warnings.warn(f"{path}: skipped {note}", stacklevel=2)
    return trace
