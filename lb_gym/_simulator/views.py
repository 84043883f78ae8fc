"""What each dispatcher sees under reports: the last report, plus the tasks that it has sent since.

A report is copied from the true pools just before the first event after its time, and into a view
only when that dispatcher gets a task. So a stretch without events costs nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from lb_gym._jit import inline
from lb_gym._model.reports import Periodic
from lb_gym._model.system import System
from lb_gym._simulator.draws import below, scramble
from lb_gym._simulator.pools import Pools, allocate, move_up
from lb_gym._types import Array, Floats


class Views(NamedTuple):
    pools: Pools
    """For each environment, a row for each dispatcher and then one for the latest report."""
    interval: float
    latest: Floats
    """float64[envs]: the k of the latest report, whose time is k times the interval."""
    heard: Floats
    """float64[envs, dispatchers]: the k of the report that each view builds on."""
    dispatcher: Array
    """int64[envs]: who has the task that waits."""
    streams: Array
    """uint64[envs, 2]: counters for drawing dispatchers, and for breaking ties."""


def first_views(system: System, reports: Periodic, keys: Array, levels: int) -> Views:
    """Views before the report at time zero."""
    envs = len(keys)
    return Views(
        allocate(system, envs * (reports.dispatchers + 1), levels),
        reports.interval,
        np.full(envs, -1.0),
        np.full((envs, reports.dispatchers), -1.0),
        np.zeros(envs, np.int64),
        streams_of(keys),
    )


def streams_of(keys: Array) -> Array:
    return np.asarray(scramble(scramble(keys)[:, None] + np.array([1, 2], np.uint64)))


@inline
def before_departure(views: Views, pools: Pools, env: Any, time: float) -> None:
    """At equal times, departures come before the report, and arrivals after it."""
    if time > (views.latest[env] + 1) * views.interval:
        _report(views, pools, env, np.ceil(time / views.interval) - 1)


@inline
def receive(views: Views, pools: Pools, env: Any, time: float) -> None:
    """Hand an arriving task to a dispatcher, and bring its view up to the latest report."""
    if time >= (views.latest[env] + 1) * views.interval:
        _report(views, pools, env, np.floor(time / views.interval))
    dispatchers = views.heard.shape[1]
    dispatcher = below(views.streams[env], dispatchers)
    views.dispatcher[env] = dispatcher
    if views.heard[env, dispatcher] != views.latest[env]:
        views.heard[env, dispatcher] = views.latest[env]
        report = _row(views, env, dispatchers)
        _copy(views.pools, report, views.pools, _row(views, env, dispatcher))


@inline
def current_row(views: Views, env: Any) -> Any:
    """The view of the dispatcher that has the task."""
    return _row(views, env, views.dispatcher[env])


@inline
def report_age(views: Views, env: Any, time: float) -> Any:
    return min(max(time - views.latest[env] * views.interval, 0.0), views.interval)


@inline
def send(views: Views, env: Any, pool: Any) -> None:
    row = current_row(views, env)
    tasks = views.pools.occupancy[row, pool]
    views.pools.occupancy[row, pool] = tasks + 1
    move_up(views.pools, row, pool, tasks)


@inline
def _row(views: Views, env: Any, dispatcher: Any) -> Any:
    return np.uint32(np.int64(env) * (views.heard.shape[1] + 1) + dispatcher)


@inline
def _report(views: Views, pools: Pools, env: Any, number: float) -> None:
    views.latest[env] = max(number, views.latest[env] + 1)
    _copy(pools, env, views.pools, _row(views, env, views.heard.shape[1]))


@inline
def _copy(source: Pools, row: Any, target: Pools, target_row: Any) -> None:
    for pool in range(len(source.class_of)):
        target.occupancy[target_row, pool] = source.occupancy[row, pool]
    for pool in range(len(source.class_of)):
        target.order[target_row, pool] = source.order[row, pool]
    for pool in range(len(source.class_of)):
        target.position[target_row, pool] = source.position[row, pool]
    for index in range(len(source.first) - 1):
        stop = source.first[index + 1]
        for level in range(source.boundary.shape[2]):
            place = source.boundary[row, index, level]
            if min(place, target.boundary[target_row, index, level]) == stop:
                break  # no pool is this full in either, so they agree from here on
            target.boundary[target_row, index, level] = place
