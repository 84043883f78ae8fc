"""A trace as arrays, for a run's folder, and as text, for an environment's spec."""

import base64
import functools
import io
from collections.abc import Mapping

import numpy as np

from lb_gym._checks import InputError
from lb_gym._files import DAMAGED_ARCHIVE
from lb_gym._model.trace import Trace, restored
from lb_gym._types import Array

_AS_RECORDED = ("mean_duration", "duration_scale")


def as_arrays(trace: Trace) -> dict[str, Array]:
    names = ("starts", "ends", "span", *_AS_RECORDED)
    drawn = {} if trace.drawn_from is None else {"drawn_from": np.array(trace.drawn_from)}
    return {name: np.asarray(getattr(trace, name)) for name in names} | drawn


def from_arrays(arrays: Mapping[str, Array]) -> Trace:
    """Older runs do not say whether their durations were scaled; both figures are then NaN."""
    if not {"starts", "ends", "span"} <= set(arrays):
        raise InputError("Parts of the trace are missing.")
    trace = restored(arrays["starts"], arrays["ends"], float(arrays["span"]))
    for name in _AS_RECORDED:
        setattr(trace, name, float(arrays.get(name, np.nan)))
    trace.drawn_from = str(arrays["drawn_from"]) if "drawn_from" in arrays else None
    return trace


@functools.lru_cache(maxsize=1)  # many environments may share a trace
def as_text(trace: Trace) -> str:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **as_arrays(trace))
    return base64.b64encode(buffer.getbuffer()).decode()


def from_text(text: str) -> Trace:
    try:
        with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as archive:
            return from_arrays(dict(archive))
    except DAMAGED_ARCHIVE:
        raise InputError("The scenario's trace is damaged. Pass a file as `trace`.") from None
