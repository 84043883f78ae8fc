"""The logs of NGINX, whose fields each user chooses."""

import itertools
import re

import polars as pl

from lb_gym._checks import InputError
from lb_gym._readers.programs.program import TEXT, UNNAMED, Program, left_out

_ADDRESS = r'(?:(?:[0-9]+(?:\.[0-9]+){3}|\[[0-9a-fA-F:.]+\]):[0-9]+|unix:[^ ",]+)'
_REST = pl.col("rest")
_NEXT = "(?:, | : )"
_UPSTREAMS = f"({_ADDRESS}(?:{_NEXT}{_ADDRESS})*)"
SECONDS = r"[0-9]{1,7}\.[0-9]{3}"
_EACH_TRY = f'(?:[^ ",]*{_NEXT})*[^ ",]*'
"""A variable that has a value for each server that was tried."""
_LABEL = ' (?:{})(?:[=:] ?| )"?'
_CONNECT = "uct|[a-z_]*connect(?:_time)?"
_UNANSWERED = rf' 0 {_EACH_TRY} [0-9, ]+ [0-9a-f]+$|(uht|header_time)[=: "]+-|\.\d+ - '
"""Signs that no answer came: ingress-nginx got no bytes, or a time to the header is "-"."""
_FIELDS = {
    "end": {"msec": r"[0-9]+\.[0-9]{3}", "time_iso8601": "[0-9T:+-]{25}", "time_local": ".{26}"},
    "duration": {
        "request_time": SECONDS,
        "session_time": rf"{SECONDS}|[0-9]+",
        "session_readable_time": "[0-9dhm ]+s",
        "upstream_response_time": _EACH_TRY,
    },
    "server": {"upstream_addr": _EACH_TRY},
    "flags": {"upstream_connect_time": _EACH_TRY},
    "detail": {"upstream_response_time": _EACH_TRY, "upstream_session_time": _EACH_TRY},
}
"""For each field, the variables that give it, the best first, and what each looks like."""
_FIELDS_OF_A_STREAM = _FIELDS | {"flags": {"status": "[0-9]{3}", **_FIELDS["flags"]}}
_QUOTED = rf"'(?:[^'\\]|\\.)*'|{TEXT}"
_DIRECTIVE = re.compile(
    rf"\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?|(?='))((?:(?:{_QUOTED})\s*)+);?\s*", re.DOTALL
)
_UNTIMED = "had several tries, and the log lacks the time of each, so the last is charged with all"


def _last_try(rows: pl.LazyFrame) -> pl.LazyFrame:
    """NGINX lists every server that it tried, with each one's time in `detail`.

    Only the last can have answered. The `flags` show that it did not: the last time to connect is
    "-", or the status of a stream or of an empty answer is 502.
    """
    server, flags = pl.col("server"), pl.col("flags")
    own_time = pl.col("detail").str.extract(f"{_NEXT}([0-9.]+)$")
    unnamed = pl.when(flags.str.contains("[0-9]")).then(pl.lit(UNNAMED))
    rows = rows.with_columns(
        duration=own_time.fill_null(pl.col("duration").cast(pl.String)),
        server=server.str.replace(f"^.*{_NEXT}", "").fill_null(unnamed),
        remark=pl.when(server.str.contains(_NEXT) & own_time.is_null()).then(pl.lit(_UNTIMED)),
    )
    has_failed = flags.str.contains(r"(^502(\.0)?|-)$") & server.str.contains(":")
    return rows.with_columns(left_out(has_failed))


NGINX = Program("NGINX", "s", no_server="^[^:]*$", refine=_last_try)
"""With no server left to try, NGINX writes the name of the group, which has no port."""


def with_rest(program: Program, lines: list[str]) -> Program:
    """The entry, told where to find fields in the `rest` of a line, after its usual ones."""
    rests = pl.Series(lines).str.extract_groups(program.pattern).struct["rest"].to_list()
    fields = {"server": _upstream(rests)}
    if "<duration>" not in program.pattern:
        others = _LABEL.format(f"{_CONNECT}|uht|upstream_header_time") + _EACH_TRY
        retried = pl.when(_REST.str.contains(_NEXT)).then(_REST).str.replace_all(others, "")
        lasts = retried.str.extract_all(rf'(\.[0-9]{{3}}|-){_NEXT}{SECONDS}([ "]|, [a-z]|$)')
        last = pl.element().str.extract(f" ({SECONDS})").cast(pl.Float64)
        # Of a try's times to connect, to the header and to the end, the last is the longest.
        fields["detail"] = ", " + lasts.list.eval(last).list.max().cast(pl.String)
        connect = _REST.str.extract(f"{_LABEL.format(_CONNECT)}({_EACH_TRY})")
        unanswered = pl.when(pl.col("status") == "502").then(_REST).str.contains(_UNANSWERED)
        fields["flags"] = connect.fill_null(pl.when(unanswered).then("status"))
        fields["duration"] = _request_time(rests)
        program = program._replace(unit="s" if re.search(SECONDS, str(rests)) else "")
    return program._replace(refine=lambda rows: _last_try(rows.with_columns(**fields)))


def _request_time(rests: list[str]) -> pl.Expr:
    """The time with that label. Or else the first bare one, which must then be the longest."""
    labelled = _LABEL.format("rt|request_time") + f"({SECONDS})"
    bare = f' "?({SECONDS})'
    forms = f'{bare}(?=[ "]|$)', rf'="?({SECONDS})(?![.0-9])'
    unlabelled = [x for x in rests if re.search(forms[0], x) and not re.search(labelled, x)]
    timers = [re.findall(forms[0], x) + re.findall(forms[1], x) for x in unlabelled]
    totals = [sum(map(float, each)) for each in itertools.zip_longest(*timers, fillvalue=0)]
    if totals and max(totals) > 1.1 * totals[0] + 0.0005 * len(timers):
        raise InputError(
            f"This log of NGINX has several times with no label, as in {rests[0][:200]!r}, and "
            "the first is not the request's. Pass its log_format as --log-format."
        )
    return pl.coalesce(_REST.str.extract(labelled), _REST.str.extract(f'{bare}(?:[ "]|$)'))


def _upstream(rests: list[str]) -> pl.Expr:
    """The address with that label, or else the only one that differs between lines, if any."""
    labelled = _LABEL.format("ua|upstream|upstream_addr") + _UPSTREAMS
    if any(re.search(labelled, text) for text in rests):
        return _REST.str.extract(labelled)
    found = [re.findall(f'[ "=]{_UPSTREAMS}', text) for text in rests]
    most = max(map(len, found))
    constant = set(found[0]).intersection(*found) if most > 1 else set()
    if most and most - len(constant) != 1:
        return pl.lit(None, pl.String)
    own = "|".join(map(re.escape, constant))
    rest = _REST.str.replace_all(rf"({own})\b", "") if constant else _REST
    return rest.str.extract(f'[ "=]{_UPSTREAMS}')


def program_of(log_format: str) -> Program:
    """`log_format` is the format's string, or the whole directive as it stands in nginx.conf."""
    parts = re.split(r"\$(?:\{(\w+)\}|(\w+))", _unquoted(log_format))
    variables = [braced or bare for braced, bare in zip(parts[1::3], parts[2::3], strict=True)]
    groups = [".*?"] * len(variables)
    fields = _FIELDS_OF_A_STREAM if "session_time" in variables else _FIELDS
    for field, forms in fields.items():
        if best := next((name for name in forms if name in variables), None):
            at = variables.index(best)
            groups[at] = f"(?<{field}>{forms[best] if groups[at] == '.*?' else groups[at]})"
        elif field == "end":
            raise InputError(f"--log-format needs one of ${', $'.join(forms)}, and has none.")
    spare = {name for name in variables if name.isidentifier()} - {"start", *fields}
    for name in spare:
        groups[variables.index(name)] = f"(?<{name}>{groups[variables.index(name)]})"
    literals = [re.sub(r"[^\w]", lambda mark: rf"\x{{{ord(mark[0]):x}}}", x) for x in parts[::3]]
    pattern = "".join(text + group for text, group in zip(literals, [*groups, ""], strict=True))
    return NGINX._replace(pattern=rf"^(?:.*nginx: )?{pattern}\s*$", spare=spare)


def _unquoted(log_format: str) -> str:
    if directive := _DIRECTIVE.fullmatch(log_format):
        log_format = "".join(piece[1:-1] for piece in re.findall(_QUOTED, directive[1], re.DOTALL))
    return re.sub(r"""\\(["'\\])""", r"\1", log_format.replace(r"\t", "\t"))
