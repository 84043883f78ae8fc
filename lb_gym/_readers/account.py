"""An account of the rows that make no task, and of times that look wrong."""

from typing import NamedTuple

import numpy as np

from lb_gym._checks import InputError
from lb_gym._readers.column import Kind
from lb_gym._readers.recording import describe_skipped
from lb_gym._readers.table import Rows
from lb_gym._readers.tasks import Tasks
from lb_gym._types import Array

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
    for role, source in tasks.sources.items():
        if source.column.kind is Kind.DAYS and role != "duration" and len(starts) > 1:
            notes.append(f"{source.column.quote()}, with no time of day: all fall on midnight.")
    if len(starts) < 8:
        return notes
    few = max(1, len(starts) // 1000)
    early = np.partition(starts, few)[few]
    late = np.partition(ends, -few - 1)[-few - 1]
    if ends.max() - starts.min() > 20 * (late - early) > 0:
        stray = starts.argmin() if early - starts.min() > ends.max() - late else ends.argmax()
        notes.append(
            f"a few times lie far from all others, as on line {rows.lines[usable][stray]}. They "
            "stretch the trace and lower its mean load; remove those rows if they are wrong."
        )
    durations = tasks.sources.get("duration")
    if durations and durations.unit is None and np.median(ends - starts) > np.ptp(starts) > 0:
        notes.append(
            f"most tasks last longer than all arrivals take: {durations.column.quote()}. "
            "If that is in another unit than the times, pass --duration-unit."
        )
    return notes
