"""What each known program writes, by its own documentation. A program is one entry here."""

from collections.abc import Callable

import polars as pl

from lb_gym._readers.programs.nginx import NGINX, SECONDS, with_rest
from lb_gym._readers.programs.program import CLF_TIME, ISO_TIME, TEXT, UNNAMED, Program, left_out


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
    is_early = pl.coalesce("fifth", "third").str.starts_with("+")
    return rows.with_columns(
        left_out(pl.col("server").str.ends_with(">") | (connect < 0)),
        start=accepted + pl.duration(milliseconds=wait),
        duration=pl.coalesce(fifth, third) - wait,
    ).with_columns(left_out(is_early, "logged before its end, by option logasap"))


def _from_haproxy_clf(rows: pl.LazyFrame) -> pl.LazyFrame:
    start, server = pl.format("{}.{}", "start", "ms"), pl.format("{}/{}", "backend", "server")
    return _from_haproxy_timers(rows.with_columns(start=start, server=server))


def _failing(flags: str) -> Callable[[pl.LazyFrame], pl.LazyFrame]:
    """For a program whose `flags` match that expression if a connection failed."""
    return lambda rows: rows.with_columns(left_out(pl.col("flags").str.contains(flags)), _ADDRESS)


def _is_own_error(longest_body: int) -> pl.Expr:
    """Whether a proxy itself answered that it got no connection. A server's own page is longer."""
    size = pl.col("size").cast(pl.Float64, strict=False).fill_null(0)
    return pl.col("status").str.contains(r"^50[234](\.0)?$") & (size <= longest_body)


def _from_caddy(rows: pl.LazyFrame) -> pl.LazyFrame:
    return rows.with_columns(left_out(_is_own_error(longest_body=0)))


def _from_traefik(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Any field may be turned off. Only a request that was routed has `flags` other than 0."""
    unnamed = pl.when(pl.col("flags") != "0").then(pl.lit(UNNAMED))
    return rows.with_columns(
        _ADDRESS.fill_null(unnamed), pl.coalesce("start", "detail"), left_out(_TRAEFIKS_ERROR)
    )


def _from_traefiks_text(rows: pl.LazyFrame) -> pl.LazyFrame:
    return _failing("^-$")(rows).with_columns(left_out(_TRAEFIKS_ERROR))


def _from_jmeter(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Redirects and embedded files follow their sample X, as X-0, X-1 or under their URLs."""
    label, thread = pl.col("label"), pl.col("thread")
    parents = label.shift().filter(label == label.shift() + "-0").implode()
    end = pl.col("start").cast(pl.Int64, strict=False) + pl.col("duration").cast(int, strict=False)
    is_within = (thread == thread.shift()) & (end <= end.cum_max().shift().over(thread.rle_id()))
    is_part = label.str.extract(r"^(.*)-[0-9]+$").is_in(parents)
    is_part |= label.str.contains("^https?://") & is_within
    error = pl.concat_str("flags", "sign", separator=" ", ignore_nulls=True)
    rows = rows.with_columns(left_out(is_part, "part of another sample"))
    return rows.with_columns(left_out(error.str.contains(f"^Non HTTP.*({_UNCONNECTED})")))


def _checked_by_bit_rate(program: Program, lines: list[str]) -> Program:
    """Other servers end such lines with microseconds or bytes. A listener has a steady bit rate."""
    rows = pl.Series(lines).str.extract_groups(program.pattern).struct.unnest()
    size, seconds = (pl.col(name).cast(pl.Float64) for name in ("bytes", "duration"))
    rates = rows.filter(*program.is_task.values(), seconds > 0).select(size / seconds).to_series()
    low, high = (rates.quantile(share) or 0 for share in (0.25, 0.75))
    return program._replace(unit="s" if low > 1000 and high < 12 * low else "")


_ADDRESS = pl.col("server").str.replace(r"^\w+://([^/]*).*", "${1}")
_TRAEFIKS_ERROR = _is_own_error(longest_body=len("Service Unavailable\n"))
_TIMER = "[-+0-9]+"
_TIME_KEYS = "time timestamp @timestamp ts"
_UNCONNECTED = "Connect(Timeout)?Exception|UnknownHost|NoRoute|BindException|[Cc]onnect timed out"
_HAPROXY = Program("HAProxy", "ms", refine=_from_haproxy_clf, spare=["frontend"])
_CLF = (
    rf' \[(?<start>{CLF_TIME}) \+0000\] {TEXT} [-0-9]+ [-+0-9]+ "-?" "-?" [0-9]+ '
    r'(?<ms>[0-9]{3}) "(?<frontend>[^"~]*)~?" "(?<backend>[^"]*)" "(?<server>[^"]*)" '
)
_NGINX_TIME = rf"\[(?<end>{CLF_TIME} [+-][0-9]{{4}}|{ISO_TIME})\]"
_NGINX_SIGNS = "msec time_iso8601 time_local upstream_addr body_bytes_sent upstream_response_time"
_NGINX_KEYS = {
    "end": f"msec time_iso8601 time_local {_TIME_KEYS}",
    "server": "upstream_addr upstream",
    "flags": "upstream_connect_time uct connect_time",
    "detail": "upstream_response_time upstream_session_time urt",
    "sign": f"{_NGINX_SIGNS} remote_addr request status request_uri",
}
_ENVOY = Program(
    "Envoy or Istio",
    "ms",
    refine=_failing(r"\b(U[FOH]|N[RC])\b"),
    derived={"direction": pl.col("backend").str.extract(r"^(inbound|outbound)\|")},
)
_ENVOY_SIGNS = "upstream_(host|cluster|service_time)|response_flags"
_ENVOY_KEYS = {
    "duration": "duration duration_ms",
    "server": "(?i)upstream.?host",
    "flags": "(?i)response.?flags",
    "backend": "(?i)upstream.?cluster",
    "sign": "(?i)" + _ENVOY_SIGNS.replace("_", ".?"),
}
_W3C_KEYS = {"day": "(?i)date", "end": "(?i)time", "detail": "(?i)tz"}
_W3C_TIME = pl.concat_str("day", "end", pl.col("detail").fill_null(""), separator=" ")
_RADIUS_KEYS = {"duration": "(?i)acct.?session.?time", "server": "(?i)nas.?ip.?address"}
_K6_METRIC = "http_req_duration"
_PAGES = r"^/(admin/.*)?$|\.(xsl|css|js|json|png|jpg|svg|ico|txt|html?|m3u|pls|xspf)$"

PROGRAMS = (
    _HAPROXY._replace(
        pattern=rf" \[(?<start>{CLF_TIME}\.[0-9]{{3}})\] (?<frontend>[!-}}]+)~? "
        rf"(?<server>[!-~]+) (?<first>{_TIMER})/(?<second>{_TIMER})/(?<third>{_TIMER})"
        rf"(?:/{_TIMER}/(?<fifth>{_TIMER}))? ",
        refine=_from_haproxy_timers,
        derived={"backend": pl.col("server").str.extract("^([^/]*)/")},
    ),
    # In TCP mode, the common format has the request "TCP ", and a timer before the usual three.
    _HAPROXY._replace(
        pattern=_CLF.replace(TEXT, '"TCP "')
        + rf"{_TIMER} (?<first>{_TIMER}) (?<second>{_TIMER}) (?<third>{_TIMER}) "
    ),
    _HAPROXY._replace(
        pattern=rf"{_CLF}(?<first>{_TIMER}) (?<second>{_TIMER}) (?<third>{_TIMER}) {_TIMER} "
        rf"(?<fifth>{_TIMER}) "
    ),
    Program(
        "Traefik",
        "ms",
        rf" \[(?<start>{CLF_TIME} [+-][0-9]{{4}})\] {TEXT} (?<status>[-0-9]+) "
        rf"(?<size>[-0-9]+) {TEXT} {TEXT} "
        rf'[0-9]+ (?:"(?<flags>[^"]*)"|-) "?(?<server>[^ "]*)"? (?<duration>[0-9]+)ms',
        refine=_from_traefiks_text,
    ),
    Program(
        "Icecast",
        "s",
        rf' {_NGINX_TIME} "(?<method>[A-Z]+) (?<mount>[^ ?]*)[^"]*" (?<status>[0-9]{{3}}) '
        rf"(?<bytes>[0-9]+) {TEXT} {TEXT} (?<duration>[0-9]+)\s*$",
        is_task={
            "method": pl.col("method") == "GET",
            "mount": ~pl.col("mount").str.contains(_PAGES),
            "status": pl.col("status").str.starts_with("2"),
        },
        adapt=_checked_by_bit_rate,
    ),
    NGINX._replace(
        pattern=rf" {_NGINX_TIME} {TEXT} (?<status>[0-9]{{3}}) [-0-9]+ {TEXT} {TEXT}(?<rest>.*)",
        adapt=with_rest,
        derived={"backend": pl.col("rest").str.extract(r" \[([^ ]*)\] \[")},
    ),
    NGINX._replace(
        pattern=rf" {_NGINX_TIME} (?:TCP|UDP) (?<flags>[0-9]{{3}}) [0-9]+ [0-9]+ "
        rf"(?<duration>{SECONDS})(?<rest>.*)",
        adapt=with_rest,
    ),
    Program(
        "NGINX's RTMP module",
        "s",
        rf" {_NGINX_TIME} (?<command>PLAY|PUBLISH|PLAY\+PUBLISH|NONE) "
        r'"(?<app>[^"]*)" "(?<name>[^"]*)" .*\((?<duration>[0-9dhm ]+s)\)',
        is_task={"command": pl.col("command").str.starts_with("PLAY")},
    ),
    NGINX._replace(keys=_NGINX_KEYS | {"duration": "request_time upstream_response_time"}),
    NGINX._replace(
        keys=_NGINX_KEYS | {"duration": "session_time", "flags": "status upstream_connect_time"}
    ),
    _ENVOY._replace(
        pattern=rf'\[(?<start>{ISO_TIME})\] "[^"]*" [-0-9]+ (?<flags>[^ ]+) (?:.*? )?[0-9]+ [0-9]+ '
        r'(?<duration>[0-9]+) [-0-9]+ "[^"]*" ".*?" "[^"]*" "[^"]*" "(?<server>[^"]*)"'
        r"(?: (?<backend>[^ ]+))?"
    ),
    _ENVOY._replace(keys=_ENVOY_KEYS | {"start": "start_time", "sign": _ENVOY_SIGNS}),
    _ENVOY._replace(keys=_ENVOY_KEYS | {"start": f"(?i)start.?time {_TIME_KEYS}"}, may_differ=True),
    NGINX._replace(
        keys=_NGINX_KEYS | {"duration": "duration", "sign": _NGINX_SIGNS}, may_differ=True
    ),
    Program(
        "AWS ALB",
        "s",
        rf"(?<end>{ISO_TIME}) app/[^ ]+ [^ ]+ (?<server>[^ ]+) (?<flags>[^ ]+) "
        rf'.*" [-0-9]+ (?<start>{ISO_TIME})',
        refine=_failing("^-1"),  # the time until the request was sent to the target
    ),
    Program(
        "Caddy",
        "s",
        keys={
            "end": f"ts {_TIME_KEYS}",
            "duration": "duration",
            "logger": "logger",
            "status": "status",
            "size": "size",
        },
        refine=_from_caddy,
        is_task={"logger": pl.col("logger").str.starts_with("http.log.access")},
        may_differ=True,
    ),
    Program(
        "Caddy",
        "s",
        r"(?<end>[0-9/]{10} [0-9:.]+)\t[^\t]+\thttp\.log\.access.*"
        r'"duration": "?(?<duration>[^",]+)"?,'
        r'(?: "size": (?<size>[0-9]+),)?(?: "status": (?<status>[0-9]+))?',
        refine=_from_caddy,
        may_differ=True,
    ),
    Program(
        "Traefik",
        "ns",
        keys={
            "start": "StartUTC StartLocal",
            "detail": "StartLocal",
            "duration": "Duration",
            "server": "ServiceAddr ServiceURL ServiceURL.Host BackendAddr BackendURL(.Host)?",
            "status": "DownstreamStatus OriginStatus",
            "size": "DownstreamContentSize OriginContentSize",
            "flags": "ServiceName RouterName OriginDuration OriginStatus BackendName",
        },
        refine=_from_traefik,
    ),
    Program(
        "JMeter",
        "ms",
        keys={
            "start": "timeStamp",
            "duration": "elapsed",
            "sign": "responseMessage label threadName responseCode",
            "flags": "responseCode",
            "thread": "threadName",
            "label": "label",
        },
        is_task={"sign": ~pl.col("sign").fill_null("").str.starts_with("Number of samples in tr")},
        refine=_from_jmeter,
    ),
    Program(
        "k6",
        "ms",
        keys={
            "end": "timestamp data.time",
            "duration": "metric_value data.value",
            "metric": "metric_name metric",
            "flags": "error_code data.tags.error_code",
        },
        is_task={"metric": pl.col("metric") == _K6_METRIC, "end": pl.col("end").is_not_null()},
        refine=_failing("^(11..|121[0-3])"),  # the codes for a failed look-up, and a failed dial
    ),
    Program(
        "Wowza",
        "s",
        keys=_W3C_KEYS | {"duration": "(?i)x.duration", "event": "(?i)x.event"},
        is_task={"event": pl.col("event") == "disconnect"},
        refine=lambda rows: rows.with_columns(end=_W3C_TIME),
    ),
    Program(
        "SHOUTcast",
        "s",
        keys=_W3C_KEYS
        | {"duration": "x-duration", "sign": "avgbandwidth", "ip": "c-ip", "label": "cs-uri-stem"},
        refine=lambda rows: rows.with_columns(end=_W3C_TIME),
        derived={
            "listener": pl.format("{} {}", "ip", pl.col("label").str.replace(r"\?.*", "")),
            "song": pl.col("label"),
        },
    ),
    Program(
        "RADIUS accounting",
        "s",
        keys=_RADIUS_KEYS | {"start": "(?i)acct.?start.?time", "end": "(?i)acct.?stop.?time"},
    ),
    Program(
        "RADIUS accounting",
        "s",
        keys=_RADIUS_KEYS | {"end": "(?i)(event.?)?time.?stamp", "type": "(?i)acct.?status.?type"},
        is_task={"type": pl.col("type").str.contains("(?i)^(stop|2)$")},
    ),
)
SIGNS = {
    "Envoy or Istio": _ENVOY_KEYS["sign"] + " authority downstream_.*_address route_name",
    "HAProxy": "termination_state (back|front)end_name",
    "NGINX": _NGINX_SIGNS,
    "Traefik": "Start(UTC|Local) RouterName (Origin|Downstream)Status",
    "Caddy": "request.remote_ip resp_headers.*",
    "JMeter": "threadName responseMessage",
    "Wowza": "(?i)x.(event|duration)",
}
"""Columns that betray a program, in a file that does not fit its entry."""
