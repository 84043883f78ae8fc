"""What was read, in words."""

from lb_gym._model.trace import Trace


def describe_trace(trace: Trace) -> list[str]:
    """Lines that let a user check how a trace was understood. They hold the user's text, raw."""
    reading = trace.reading
    unit = f" {reading.unit}" if reading and reading.unit else ""
    lines = [f"{len(trace):,} tasks" + (f" from {reading.source}" if reading else "")]
    if reading is not None:
        for role, name in reading.columns.items():
            lines.append(f"{role}: column {name!r} ({reading.forms[role]})")
        lines += reading.notes
        first = "start" if "start" in reading.columns else "end"
        last = "end" if "end" in reading.columns else "start"
        lines.append(f"first {first} {reading.first_time}, last {last} {reading.last_time}")
    lines.append(
        f"span {_length(trace.span, unit)}" + ("" if unit else ", in the trace's own unit")
    )
    duration = f"mean duration {_length(trace.mean_duration, unit)}"
    if trace.drawn_from is not None:
        duration += f", drawn: {trace.drawn_from}"
    if trace.duration_scale != 1:
        duration += f", multiplied by {trace.duration_scale:.4g} for the load"
    lines.append(duration)
    lines.append(f"load: mean {trace.mean_tasks:,.4g} tasks at a time, peak {trace.peak_tasks:,}")
    left_out = [f"{len(rows):,} ({reason})" for reason, rows in trace.skipped.items()]
    lines.append(f"rows left out: {', '.join(left_out) or 'none'}")
    return lines


def _length(time: float, unit: str) -> str:
    text = f"{time:,.0f}{unit}" if time >= 1000 else f"{time:.4g}{unit}"
    for name, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if unit and time >= 2 * size:
            return f"{text} ({time / size:,.1f} {name})"
    return text
