"""The columns that might hold a trace's times, going by their names."""

import functools
from collections.abc import Sequence

from lb_gym._checks import InputError
from lb_gym._readers.header import Search
from lb_gym._readers.names import DURATION, END, START, Role, named_place, named_places
from lb_gym._readers.recording import Options

ROLES = (START, END, DURATION)


def asked_for(role: Role, options: Options) -> str | None:
    name = getattr(options, f"{role.name}_column")
    return None if name is None else str(name)


def trace_search(options: Options) -> Search:
    if all(asked_for(role, options) is not None for role in ROLES):
        raise InputError("With a start column, give an end column or a duration column, not both.")
    parts = [part for role in ROLES for part in (asked_for(role, options) or "").split("+")]
    positions = [int(part) for part in parts if part.strip().isdecimal()]
    fit = functools.partial(_fit, options)
    return Search(fit, functools.partial(_fit, Options()), positions, "--start-column")


def asked_places(names: Sequence[str], role: Role, options: Options) -> list[int]:
    """The column that the user named: one place, or for "Date+Time" two."""
    wanted = asked_for(role, options)
    if wanted is None:
        return []
    return [named_place(names, part, role.flag) for part in _parts(names, wanted, role)]


def candidate_places(names: Sequence[str], role: Role, options: Options) -> list[int]:
    """The places that might have the role, the likeliest first."""
    if asked := asked_places(names, role, options):
        return asked[-1:]
    taken = {place for other in ROLES for place in asked_places(names, other, options)}
    if role is not DURATION:
        taken.update(DURATION.places(names))
    return [place for place in role.places(names) if place not in taken]


def _parts(names: Sequence[str], wanted: str, role: Role) -> list[str]:
    if role is DURATION or wanted in names:
        return [wanted]
    return [part.strip() for part in wanted.split("+", 1)]


def _fit(options: Options, row: list[str]) -> float:
    roles = 0
    places: set[int] = set()
    for role in ROLES:
        if (wanted := asked_for(role, options)) is None:
            fitting = role.places(row)
        else:
            name = _parts(row, wanted, role)[-1]
            fitting = [] if name.isdecimal() and name not in row else named_places(row, name)
            if not fitting:
                return 0
        roles += bool(fitting)
        places.update(fitting)
    return min(roles, len(places), 2) / 2
