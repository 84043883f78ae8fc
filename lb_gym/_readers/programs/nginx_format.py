"""A user's own `log_format` of NGINX, as a pattern for the lines that it writes."""

import re

from lb_gym._checks import InputError
from lb_gym._readers.programs.known import EACH_TRY, NGINX, Program

_SECONDS = r"[0-9]+\.[0-9]{3}"
_FIELDS = {
    "end": {"msec": _SECONDS, "time_iso8601": "[0-9T:+-]{25}", "time_local": ".{26}"},
    "duration": {
        "request_time": _SECONDS,
        "session_time": _SECONDS,
        "upstream_response_time": EACH_TRY,
    },
    "server": {"upstream_addr": EACH_TRY},
    "flags": {"upstream_connect_time": EACH_TRY},
}
"""For each field, the variables that give it, the best first, and what each looks like."""
_FIELDS_OF_A_STREAM = _FIELDS | {"flags": {"status": "[0-9]{3}", **_FIELDS["flags"]}}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_DIRECTIVE = re.compile(
    rf"\s*(?:log_format\s+\S+\s+(?:escape=\w+\s+)?|(?='))((?:(?:{_QUOTED})\s*)+);?\s*", re.DOTALL
)


def program_of(log_format: str) -> Program:
    """`log_format` is the format's string, or the whole directive as it stands in nginx.conf."""
    parts = re.split(r"\$(?:\{(\w+)\}|(\w+))", _unquoted(log_format))
    variables = [braced or bare for braced, bare in zip(parts[1::3], parts[2::3], strict=True)]
    groups = [".*?"] * len(variables)
    fields = _FIELDS_OF_A_STREAM if "session_time" in variables else _FIELDS
    for field, forms in fields.items():
        if best := next((name for name in forms if name in variables), None):
            groups[variables.index(best)] = f"(?<{field}>{forms[best]})"
        elif field == "end":
            raise InputError(f"--log-format needs one of ${', $'.join(forms)}, and has none.")
    literals = [re.sub(r"[^\w]", lambda mark: rf"\x{{{ord(mark[0]):x}}}", x) for x in parts[::3]]
    pattern = "".join(text + group for text, group in zip(literals, [*groups, ""], strict=True))
    return NGINX._replace(pattern=rf"^(?:.*nginx: )?{pattern}\s*$")


def _unquoted(log_format: str) -> str:
    if directive := _DIRECTIVE.fullmatch(log_format):
        log_format = "".join(piece[1:-1] for piece in re.findall(_QUOTED, directive[1], re.DOTALL))
    return re.sub(r"""\\(["'\\])""", r"\1", log_format.replace(r"\t", "\t"))
