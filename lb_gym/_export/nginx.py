"""The best configuration for NGINX that a search by simulation finds.

NGINX cannot follow an order of steps. It has least_conn with weights, a limit on each server's
connections, and backup servers that get a task only when no other can take it.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from lb_gym._evaluation.plan import sampling_plan
from lb_gym._evaluation.simulation import simulate_rule
from lb_gym._export.steps import Steps
from lb_gym._jit import cores
from lb_gym._model.servers import plain_name
from lb_gym._model.system import System
from lb_gym._progress import reporting
from lb_gym.agents._nginx import Nginx, Parameters
from lb_gym.agents._plumbing.index import LARGEST_WEIGHT, whole_weights
from lb_gym.agents._tuning.order import NO_LIMIT, level_and_pools

_BACKUP = 2.0**30
"""What a backup server adds to its tasks / weight."""
_ARRIVALS = 200_000
_MOST_TRIED = 400
_STARTS_FOLLOWED = 3
_SEED = 7919
"""Other than the seed on which the result is measured."""


class Setting(NamedTuple):
    """What the `server` lines of one class say."""

    weight: int
    max_conns: int = 0
    """Zero is no limit."""
    backup: bool = False


Settings: TypeAlias = tuple[Setting, ...]


class Configured(Nginx):
    def __init__(self, system: System, settings: Settings) -> None:
        super().__init__(system)
        self.settings = settings
        self.weights = np.array([setting.weight for setting in settings])

    def parameters(self, levels: int) -> Parameters:
        parameters = super().parameters(levels)
        for row, setting in zip(parameters.table, self.settings, strict=True):
            row -= _BACKUP * setting.backup
            row[setting.max_conns or levels :] = -np.inf
        return parameters


def best_settings(system: System, steps: Steps) -> Configured:
    """Start from the policy's first steps, and change one setting at a time while that helps."""
    plan, begins = sampling_plan(system, _ARRIVALS, 4, _SEED)
    with reporting(None) as report:

        @functools.cache
        def regret(settings: Settings) -> float:
            def advance(share: float) -> None:
                report("nginx", share / _MOST_TRIED)

            rule = Configured(system, settings)
            return float(simulate_rule(system, rule, plan, cores(), advance, begins).regret.mean())

        found = sorted(filter(_is_sound, _starts(system, steps)), key=regret)[:_STARTS_FOLLOWED]
        for place in range(len(found)):
            before = None
            while found[place] != before:
                before = found[place]
                for index in range(len(before)):
                    if regret.cache_info().currsize < _MOST_TRIED:
                        nearby = filter(_is_sound, _changes(found[place], index))
                        found[place] = min(found[place], *nearby, key=regret)
        return Configured(system, min(found, key=regret))


def _starts(system: System, steps: Steps) -> Iterator[Settings]:
    """Plain weights; and the first steps as limits, with the other classes as backups."""
    weights = whole_weights(system).tolist()
    yield tuple(map(Setting, weights))
    levels: dict[int, int] = {}
    for step in steps.order[:12]:
        level = 0 if step.tasks == NO_LIMIT else level_and_pools(system, step)[0]
        levels[step.pool_class] = level
        limited = [
            Setting(min(levels[index], LARGEST_WEIGHT) or 1, levels[index])
            if index in levels
            else Setting(weight, backup=True)
            for index, weight in enumerate(weights)
        ]
        yield tuple(limited)
        for backup in (False, True):
            limited[step.pool_class] = Setting(limited[step.pool_class].weight, 0, backup)
            yield tuple(limited)


def _changes(settings: Settings, index: int) -> Iterator[Settings]:
    own = settings[index]
    weight, limit, backup = own
    changed = [own._replace(backup=not backup)]
    changed += [own._replace(weight=w) for w in (weight + 1, weight - 1, 2 * weight, weight // 2)]
    limits = (
        (0, limit + 1, limit - 1, limit + limit // 4, limit - limit // 4) if limit else (weight,)
    )
    changed += [own._replace(max_conns=most) for most in limits]
    for setting in changed:
        yield (*settings[:index], setting, *settings[index + 1 :])
    # Halving a weight of 1 is doubling the others.
    yield tuple(
        s if k == index else s._replace(weight=2 * s.weight) for k, s in enumerate(settings)
    )


def _is_sound(settings: Settings) -> bool:
    """NGINX needs a server that is no backup, and refuses tasks unless some class has no limit."""
    return (
        all(1 <= setting.weight <= LARGEST_WEIGHT for setting in settings)
        and not all(setting.backup for setting in settings)
        and not all(setting.max_conns for setting in settings)
    )


def in_words(rule: Configured) -> str:
    parts = [
        f"{name} has weight {weight}"
        + f" and takes at most {most}" * (most > 0)
        + ", as a backup" * backup
        for name, (weight, most, backup) in zip(rule.system.class_names, rule.settings, strict=True)
    ]
    return "least_conn, where " + "; ".join(parts)


NOTES = (
    "Limits: it counts only the tasks of this one NGINX. It notices that a server is down only by "
    "a failed connection, which it then tries on another. If all servers without max_conns are "
    "down and the others are full, connections fail.",
    "To merge it into your own file, copy the upstream, the log_format and the proxy_pass. The "
    "zone lets several workers share their counts. lb-gym reads the log as it is written here.",
)


def lines(rule: Configured, bind: str, mode: str) -> list[str]:
    is_tcp = mode == "tcp"
    timer = "session_time" if is_tcp else "request_time"
    logged = ("msec", timer, "upstream_addr", "upstream_connect_time", "status")
    fields = ",".join(f'"{name}":"${name}"' for name in logged)
    servers = [
        f"        server {address} weight={weight}"
        + f" max_conns={most}" * (most > 0)
        + " backup" * backup
        + f";  # {plain_name(name)}"
        for pool_class, (weight, most, backup) in zip(
            rule.system.classes, rule.settings, strict=True
        )
        for name, address in pool_class.servers
    ]
    module = [
        "# This is Debian's path. Leave the line out if your NGINX has the stream module built in.",
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;",
    ]
    passing = ["proxy_pass lb_gym;", "proxy_timeout 1h;"]
    if not is_tcp:
        passing = [
            "proxy_read_timeout 1h;",
            "proxy_set_header Host $host;",
            "location / { proxy_pass http://lb_gym; }",
        ]
    return [
        *module * is_tcp,
        "events { worker_connections 16384; }",
        "",
        f"{'stream' if is_tcp else 'http'} {{",
        f"    log_format lb_gym escape=json '{{{fields}}}';",
        "    access_log /dev/stdout lb_gym;",
        "",
        "    upstream lb_gym {",
        f"        zone lb_gym {256 + 2 * rule.system.n}k;",
        "        least_conn;",
        *servers,
        "    }",
        "",
        "    server {",
        f"        listen {'*' * bind.startswith(':')}{bind};",
        *(f"        {line}" for line in passing),
        "    }",
        "}",
    ]
