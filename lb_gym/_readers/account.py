"""An account of the rows that make no task, and of times that look wrong."""

from typing import NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._readers.column import Kind
from lb_gym._readers.recording import describe_skipped
from lb_gym._readers.table import Rows
from lb_gym._readers.tasks import Tasks
from lb_gym._types import Array, Floats

_KEEP = " If those tasks ran at the edges of the recording, --keep-open keeps them."


class Account(NamedTuple):
    usable: Array
    skipped: dict[str, Array]
    warnings: list[str]


def account_for(tasks: Tasks, rows: Rows, is_open: Array) -> Account:
    sources = list(tasks.sources.values())
    backwards = tasks.ends < tasks.starts
    unusable = np.isnan(tasks.starts) | np.isnan(tasks.ends) | backwards
    causes = {
        "a time is missing": [source.missing for source in sources],
        "a time is a placeholder": [source.placeholders for source in sources],
        "a time cannot be read": [source.unreadable for source in sources],
        "ends before it starts": [backwards & (source is sources[-1]) for source in sources],
    }
    unexplained = unusable.copy()
    skipped = {}
    notes = []
    for reason, masks in causes.items():
        affected = unexplained & np.any(masks, axis=0)
        if affected.any():
            unexplained &= ~affected
            skipped[reason] = rows.lines[affected]
            row = int(affected.argmax())
            column = next(s.column for s, mask in zip(sources, masks, strict=True) if mask[row])
            example = f" {column.quote(row)}." if column.text(row) else ""
            hint = _KEEP if (affected & is_open).any() else ""
            notes.append(describe_skipped({reason: skipped[reason]})[0] + example + hint)
    notes += describe_skipped(rows.left_out)
    if unusable.all():
        raise InputError(" ".join(["The file has no usable rows.", *notes]))
    warnings = [f"skipped {note}" for note in notes] + _suspicions(tasks, ~unusable, rows)
    return Account(~unusable, skipped | rows.left_out, warnings)


def _suspicions(tasks: Tasks, usable: Array, rows: Rows) -> list[str]:
    notes = []
    starts = tasks.starts[usable]
    ends = tasks.ends[usable]
    times = [source for role, source in tasks.sources.items() if role != "duration"]
    if len(times) == 1 and times[0].column.kind is Kind.DAYS:
        notes.append(f"{times[0].column.quote()}, with no time of day: all fall on midnight.")
    durations = tasks.sources.get("duration")
    is_unit_assumed = durations is not None and durations.unit is None and times[0].unit
    if (
        durations
        and is_unit_assumed
        and 2 * np.sum(ends - starts > np.ptp(starts)) > len(starts) > 2
    ):
        notes.append(
            f"most tasks last longer than all arrivals take: {durations.column.quote()}. "
            "If that is not in seconds, pass --duration-unit."
        )
    if (stray := _stray(starts, ends)) is not None:
        notes.append(
            f"a few times lie far from all others, as on line {rows.lines[usable][stray]}. They "
            "stretch the trace and lower its mean load; remove those rows if they are wrong."
        )
    return notes


def _stray(starts: Floats, ends: Floats) -> int | None:
    """One of a few tasks without which the trace would be far shorter, if there are such."""
    if len(starts) < 8:
        return None
    few = max(1, len(starts) // 1000)
    early = np.partition(starts, few)[few]
    late = np.partition(ends, -few - 1)[-few - 1]
    if not ends.max() - starts.min() > 20 * (late - early) > 0:
        return None
    return int(starts.argmin() if early - starts.min() > ends.max() - late else ends.argmax())
