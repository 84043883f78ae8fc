"""The servers that a scenario names, as configurations and logs spell them."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence

from lb_gym._checks import InputError
from lb_gym._model.system import System
from lb_gym._text import listed


def plain_name(name: str) -> str:
    """A name with only the characters that mean nothing to a load balancer."""
    return re.sub(r"[^A-Za-z0-9_.-]", "_", name)


def backend_names(system: System) -> list[str]:
    """A name for each class, which is plain and differs from the others."""
    names = [plain_name(name) for name in system.class_names]
    if len(set(names)) == len(names):
        return names
    return [f"{number}-{name}" for number, name in enumerate(names, 1)]


def both_name_servers(system: System) -> bool:
    """Whether the system's trace says where its tasks went, and its classes name servers too."""
    return bool(system.trace and system.trace.servers and any(c.servers for c in system.classes))


def pools_named(system: System, logged: Sequence[str]) -> list[int]:
    """The pool for each server of a log, which gives a name, an address or `backend/server`."""
    pools: dict[str, set[int]] = defaultdict(set)
    first = 0
    for pool_class, backend in zip(system.classes, backend_names(system), strict=True):
        for pool, (name, address) in enumerate(pool_class.servers, first):
            for spelling in (name, address, plain_name(name), f"{backend}/{plain_name(name)}"):
                pools[spelling].add(pool)
        first += pool_class.pools
    found = {name: pools[name] or pools[name.rpartition("/")[2]] for name in logged}
    if lacking := [name for name in logged if not found[name]]:
        raise InputError(
            f"The log has the servers {listed(logged)}; the scenario lacks {listed(lacking)}. "
            'Name them in their classes, as in servers = { gpu1 = "192.0.2.1:80" }, and pass no n.'
        )
    spellings: dict[int, str] = {}
    for name in logged:
        if len(found[name]) > 1:
            raise InputError(f"Several servers of the scenario fit {name!r}. Tell them apart.")
        if (other := spellings.setdefault(min(found[name]), name)) != name:
            warnings.warn(f"{other} and {name} are taken for one server.", stacklevel=2)
    return [min(found[name]) for name in logged]
