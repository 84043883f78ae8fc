"""An order of steps as a configuration for stock HAProxy.

Each class is a backend that takes its least loaded server. For each task the frontend finds every
class's least load, and goes to the backend of the first step that is not done.
"""

from lb_gym._export.steps import Steps
from lb_gym._model.servers import backend_names, plain_name
from lb_gym._model.system import System
from lb_gym.agents._tuning.order import NO_LIMIT, level_and_pools

_NONE_UP = 2**40
"""The least load of a class with no server up, which is past every step."""


def notes(steps: Steps) -> list[str]:
    return [
        f"Limits: this is the policy exactly, for up to {steps.capacity:,} tasks at once. It "
        "counts only the tasks of this one process, and a reload forgets those that run. With more "
        "threads than one, a few tasks of a burst are misplaced. Each task scans all servers. "
        "Servers that are down are skipped, but draining ones are not: take a server out with "
        "state maint. With a whole class down, the others get its tasks.",
        "To merge it into your own file, copy the backends, and the set-var and use_backend lines "
        "into your frontend, after its other use_backend lines. Keep the weights equal, and keep "
        "your own log target and timeouts. lb-gym reads the log as it is written here.",
    ]


def lines(system: System, steps: Steps, bind: str, mode: str) -> list[str]:
    backends = backend_names(system)
    text = [
        "global",
        "    nbthread 1",
        "    log stdout format raw local0",
        "",
        "defaults",
        f"    mode {mode}",
        "    log global",
        f"    option {mode}log",
        "    option redispatch",
        "    timeout connect 5s",
        "    timeout client 1h",
        "    timeout server 1h",
        "",
        "frontend lb-gym:in",
        f"    bind {bind}",
        *(f"    {rule}" for rule in _counting(system, steps, mode)),
        *(f"    {rule}" for rule in _choosing(system, steps)),
    ]
    for backend, pool_class in zip(backends, system.classes, strict=True):
        text += ["", f"backend {backend}", "    balance leastconn"]
        text += [f"    server {plain_name(name)} {at} check" for name, at in pool_class.servers]
    return text


def _counting(system: System, steps: Steps, mode: str) -> list[str]:
    """Rules that set `least_k` to class k's least load, and `above_k` to its servers above that."""
    action = "tcp-request content" if mode == "tcp" else "http-request"
    limited = [step for step in steps.order if step.tasks < NO_LIMIT]
    rules = []
    for index, backend in enumerate(backend_names(system)):
        own = [step for step in limited if step.pool_class == index]
        servers = [f"{backend}/{plain_name(name)}" for name, _ in system.classes[index].servers]
        least, above = f"txn.least_{index + 1}", f"txn.above_{index + 1}"
        excess = [f"{{ srv_conn({server}),sub({least})" for server in servers]
        if own:
            rules.append(f"{action} set-var({least}) int({_NONE_UP})")
            rules += [
                f"{action} set-var({least}) srv_conn({server}) if {test} lt 0 }} "
                f"{{ srv_is_up({server}) }}"
                for server, test in zip(servers, excess, strict=True)
            ]
        if any(step.tasks % system.pools[index] for step in own):
            rules.append(f"{action} set-var({above}) int(0)")
            rules += [
                f"{action} set-var({above}) var({above}),add(1) if {test} gt 0 }} "
                f"{{ srv_is_up({server}) }}"
                for server, test in zip(servers, excess, strict=True)
            ]
    return rules


def _choosing(system: System, steps: Steps) -> list[str]:
    backends = backend_names(system)
    rules = []
    for step in steps.order[:-1]:
        level, pools = level_and_pools(system, step)
        least, above = (
            f"var(txn.{name}_{step.pool_class + 1}) -m int" for name in ("least", "above")
        )
        test = f"{{ {least} lt {level} }}"
        if pools < system.pools[step.pool_class]:
            test = f"{{ {least} lt {level - 1} }} || {test} {{ {above} lt {pools} }}"
        rules.append(f"use_backend {backends[step.pool_class]} if {test}")
    latest_first = [step.pool_class for step in reversed(steps.order)]
    for index in dict.fromkeys([*latest_first, *range(len(backends))]):
        rules.append(f"use_backend {backends[index]} if {{ nbsrv({backends[index]}) gt 0 }}")
    return rules
