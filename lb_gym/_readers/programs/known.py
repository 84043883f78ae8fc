"""What each known program writes, by its own documentation. A program is one entry here.

A text log has a `pattern`, and JSON Lines or a table has `keys`. Both give fields by name: `start`
or `end` or both, `duration`, `server`, and any others that the entry itself looks at. A `sign`
only has to be there, to tell the program's files from others.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import polars as pl

UNSERVED = "reached no server"
OPTIONAL = ("server", "flags")
"""The fields that a table may lack."""


class Program(NamedTuple):
    name: str
    unit: str
    """The unit of its durations."""
    pattern: str = ""
    """A regular expression for a request's line, with a named group for each field."""
    keys: Mapping[str, str] = {}
    """For each field, the columns that may hold it, the best first."""
    is_task: pl.Expr | None = None
    """The rows that are requests, if it writes other things too."""
    no_server: str = "^-?$"
    """What the field `server` matches if the request reached none."""
    refine: Callable[[pl.LazyFrame], pl.LazyFrame] | None = None
    """Works out fields that are not written as such. It may give rows a `fault`."""


def _from_haproxy_timers(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Take off the time before a server had the task.

    The timers are queue/connect/total in TCP mode, and request/queue/connect/response/total in
    HTTP mode. One that never ended is -1. In TCP mode HAProxy writes a queue time of 1 for a
    connection that did not wait, and so may write one that exceeds the total.
    """
    first, second, third, fifth = (
        pl.col(name).cast(pl.Int64, strict=False) for name in ("first", "second", "third", "fifth")
    )
    is_http = pl.col("fifth").is_not_null()
    queued = pl.when(first == 1).then(0).otherwise(pl.min_horizontal(first, third))
    wait = pl.when(is_http).then(first + second).otherwise(queued)
    connect = pl.when(is_http).then(third).otherwise(second)
    accepted = pl.col("start").str.to_datetime(
        "%d/%b/%Y:%H:%M:%S%.3f", time_unit="us", strict=False, cache=False
    )
    fault = (
        pl.when(pl.col("server").str.ends_with(">") | (connect < 0))
        .then(pl.lit(UNSERVED))
        .when(pl.coalesce("fifth", "third").str.starts_with("+"))
        .then(pl.lit("logged before its end, by option logasap"))
    )
    return rows.with_columns(
        start=accepted + pl.duration(milliseconds=wait),
        duration=pl.coalesce(fifth, third) - wait,
        fault=pl.col("fault").fill_null(fault),
    )


def _unserved_if(rows: pl.LazyFrame, has_failed: pl.Expr) -> pl.LazyFrame:
    return rows.with_columns(pl.col("fault").fill_null(pl.when(has_failed).then(pl.lit(UNSERVED))))


def _last_upstream(rows: pl.LazyFrame) -> pl.LazyFrame:
    """NGINX lists every server that it tried, and only the last can have answered.

    The `flags` show that it did not: the last time to connect is "-", or a stream's status is 502.
    """
    rows = rows.with_columns(pl.col("server").str.replace("^.*(, | : )", ""))
    has_failed = pl.col("flags").str.contains(r"(^502(\.0)?|-)$")
    return _unserved_if(rows, has_failed & pl.col("server").str.contains(":"))


def _after_combined(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Find the request time and the upstream among the fields that follow the combined format.

    The request time is the one with that label, or else the first bare time in ms precision.
    """
    rest = pl.col("rest")
    labelled = rest.str.extract(rf' (?:rt|request_time)[=:] ?"?{_SECONDS}')
    bare = rest.str.extract(rf' "?{_SECONDS}(?:[ "]|$)')
    rows = rows.with_columns(
        duration=pl.coalesce(labelled, bare),
        server=rest.str.extract(_UPSTREAMS),
        flags=rest.str.extract(rf' (?:uct|upstream_connect_time)[=:] ?"?({EACH_TRY})'),
    )
    return _last_upstream(rows)


def _without_scheme(rows: pl.LazyFrame) -> pl.LazyFrame:
    return rows.with_columns(pl.col("server").str.replace(r"^\w+://([^/]*).*", "${1}"))


def _from_envoy_flags(rows: pl.LazyFrame) -> pl.LazyFrame:
    """The flag UF says that the connection to the host failed."""
    return _without_scheme(_unserved_if(rows, pl.col("flags").str.contains(r"\bUF\b")))


_DAY_AND_TIME = "[0-9]{2}/[A-Za-z]{3}/[0-9]{4}:[0-9:]{8}"
_ISO_TIME = "[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+(?:Z|[+-][0-9:]+)"
_TEXT = r'"(?:[^"\\]|\\.)*"'
_TIMER = "[-+0-9]+"
_ADDRESS = r'(?:(?:[0-9]+(?:\.[0-9]+){3}|\[[0-9a-fA-F:.]+\]):[0-9]+|unix:[^ ",]+)'
_UPSTREAMS = rf'[ "=](?<server>{_ADDRESS}(?:(?:, | : ){_ADDRESS})*)'
_NGINX_TIME = rf"\[(?<end>{_DAY_AND_TIME} [+-][0-9]{{4}}|{_ISO_TIME})\]"
_SECONDS = r"(?<duration>[0-9]{1,7}\.[0-9]{3})"
EACH_TRY = '(?:[^ ",]*(?:, | : ))*[^ ",]*'
"""One of NGINX's variables that has a value for each server that was tried."""
_NGINX_KEYS = {
    "end": "msec time_iso8601 time_local time timestamp @timestamp ts",
    "server": "upstream_addr upstream",
    "sign": "msec time_iso8601 time_local upstream_addr remote_addr request status request_uri "
    "body_bytes_sent upstream_response_time",
}

NGINX = Program("NGINX", "s", no_server="^[^:]*$", refine=_last_upstream)
"""With no server left to try, NGINX writes the name of the group, which has no port."""

PROGRAMS = (
    Program(
        "HAProxy",
        "ms",
        rf" \[(?<start>{_DAY_AND_TIME}\.[0-9]{{3}})\] [!-~]+ (?<server>[!-~]+) "
        rf"(?<first>{_TIMER})/(?<second>{_TIMER})/(?<third>{_TIMER})"
        rf"(?:/{_TIMER}/(?<fifth>{_TIMER}))? ",
        refine=_from_haproxy_timers,
    ),
    Program(
        "Traefik",
        "ms",
        rf" \[(?<start>{_DAY_AND_TIME} [+-][0-9]{{4}})\] {_TEXT} [-0-9]+ [-0-9]+ {_TEXT} {_TEXT} "
        rf'[0-9]+ (?:{_TEXT}|-) "?(?<server>[^ "]*)"? (?<duration>[0-9]+)ms',
        refine=_without_scheme,
    ),
    NGINX._replace(
        pattern=rf" {_NGINX_TIME} {_TEXT} [0-9]{{3}} [-0-9]+ {_TEXT} {_TEXT}"
        "(?<rest>.*)",
        refine=_after_combined,
    ),
    NGINX._replace(
        pattern=rf" {_NGINX_TIME} (?:TCP|UDP) (?<flags>[0-9]{{3}}) [0-9]+ [0-9]+ {_SECONDS}"
        rf"(?:.*?{_UPSTREAMS})?"
    ),
    NGINX._replace(
        keys=_NGINX_KEYS
        | {"duration": "request_time upstream_response_time", "flags": "upstream_connect_time"}
    ),
    NGINX._replace(
        keys=_NGINX_KEYS | {"duration": "session_time", "flags": "status upstream_connect_time"}
    ),
    Program(
        "Envoy or Istio",
        "ms",
        rf'\[(?<start>{_ISO_TIME})\] "[^"]*" [-0-9]+ (?<flags>[^ ]+) (?:.*? )?[0-9]+ [0-9]+ '
        r'(?<duration>[0-9]+) [-0-9]+ "[^"]*" ".*?" "[^"]*" "[^"]*" "(?<server>[^"]*)"',
        refine=_from_envoy_flags,
    ),
    Program(
        "Envoy or Istio",
        "ms",
        keys={
            "start": "start_time",
            "duration": "duration",
            "server": "upstream_host",
            "sign": "upstream_host response_flags upstream_cluster upstream_service_time",
            "flags": "response_flags",
        },
        refine=_from_envoy_flags,
    ),
    Program(
        "AWS ALB",
        "s",
        rf"(?<end>{_ISO_TIME}) app/[^ ]+ [^ ]+ (?<server>[^ ]+) "
        rf'.*" [-0-9]+ (?<start>{_ISO_TIME})',
    ),
    Program(
        "Caddy",
        "s",
        keys={"end": "ts", "duration": "duration", "logger": "logger"},
        is_task=pl.col("logger").str.starts_with("http.log.access"),
    ),
    Program(
        "Caddy",
        "s",
        r"(?<end>[0-9/]{10} [0-9:.]+)\t[^\t]+\thttp\.log\.access.*"
        r'"duration": (?<duration>[-+0-9.e]+),',
    ),
    Program(
        "Traefik",
        "ns",
        keys={
            "start": "StartUTC StartLocal",
            "duration": "Duration",
            "server": "ServiceAddr ServiceURL",
        },
        refine=_without_scheme,
    ),
    Program(
        "JMeter",
        "ms",
        keys={
            "start": "timeStamp",
            "duration": "elapsed",
            "sign": "responseMessage label threadName responseCode",
        },
        is_task=~pl.col("sign").fill_null("").str.starts_with("Number of samples in transaction"),
    ),
    Program(
        "k6",
        "ms",
        keys={
            "end": "timestamp data.time",
            "duration": "metric_value data.value",
            "metric": "metric_name metric",
        },
        is_task=(pl.col("metric") == "http_req_duration") & pl.col("end").is_not_null(),
    ),
)
