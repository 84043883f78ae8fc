"""What the name of a column says: its role and its unit."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from lb_gym._checks import InputError, unknown
from lb_gym._readers.recording import shown


def word_list(text: str) -> list[str]:
    return text.split()


SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
UNIT_WORDS = {
    word: unit
    for unit, words in {
        "ns": "ns nsec nano nanos nanosecond nanoseconds",
        "us": "us \u03bcs usec usecs micro micros microsec microsecond microseconds",
        "ms": "ms msec msecs milli millis millisec millisecs millisecond milliseconds",
        "s": "s sec secs second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for word in words.split()
}
_FILLERS = word_list("utc gmt local in unix epoch raw hh mm ss")
# A name with one of these is about something else than the task's own time.
_DOUBTS = word_list(
    "planned scheduled expected estimated requested req limit max avg average mean median wait "
    "waiting queue hold ring cpu gpu cold id by count reason status type code station"
)
_JOINED_UNIT = re.compile(
    r"(duration|time|stamp|elapsed|latency)([mun]s|secs?|mins?|hrs|seconds|minutes)\b"
)
_ENDINGS = ("", "time", "at", "timestamp", "ts", "datetime", "date")


class Role(NamedTuple):
    name: str
    usual: list[str]
    """Whole names, in order of preference."""
    hints: list[str]
    """Words that suggest the role within any name."""
    vague: list[str]
    """Whole names to fall back on."""

    @property
    def flag(self) -> str:
        return f"--{self.name}-column"

    def rank(self, name: str) -> int | None:
        """How well a name fits the role: lower is better, and None is not at all."""
        if not any(map(str.isalpha, name)):
            return None
        spellings = (key(name), _bare_key(name))
        for rank, usual in enumerate(self.usual):
            if usual in spellings:
                return rank
        for rank, vague in enumerate(self.vague, len(self.usual) + 1):
            if vague in spellings:
                return rank
        words = set(words_of(name))
        is_label = len(words) <= 6 and not re.search(r"(?i)\d\d\d|^min[\W_]", name)
        is_hinted = (
            words.intersection(self.hints) or _bare_key(name).removesuffix("time") in self.hints
        )
        return len(self.usual) if is_label and is_hinted and words.isdisjoint(_DOUBTS) else None

    def claims(self, name: str) -> bool:
        return self.rank(name) is not None and not self.is_vague(name)

    def is_hinted(self, name: str) -> bool:
        return self.rank(name) == len(self.usual)

    def is_vague(self, name: str) -> bool:
        return (self.rank(name) or 0) > len(self.usual)

    def places(self, names: Sequence[str]) -> list[int]:
        """The columns that might have this role, the likeliest first."""
        fitting = [
            (rank, key(name) != _bare_key(name), place)
            for place, name in enumerate(names)
            if (rank := self.rank(name)) is not None
        ]
        return [place for *_, place in sorted(fitting)]


def _spellings(stems: str) -> list[str]:
    return [stem + ending for stem in stems.split() for ending in _ENDINGS]


_STARTS = "start started starting begin arrival arrived creation created create submit submitted"
_ENDS = "end ended finish finished stop stopped departure completion completed deletion"
START = Role(
    "start",
    [*_spellings(_STARTS), "gmtcreate", "acctstarttime"],
    word_list(f"{_STARTS} submission join joined connect connected login logon launch launched"),
    word_list("timestamp time datetime date ts calltime calldate connectiontime"),
)
END = Role(
    "end",
    [*_spellings(_ENDS), "acctstoptime"],
    word_list(f"{_ENDS} deleted leave left exit disconnect disconnected logout logoff hangup"),
    [],
)
DURATION = Role(
    "duration",
    _spellings("duration exec execution service run holding processing elapsed acctsession"),
    word_list("duration elapsed runtime walltime wallclock dur"),
    word_list("length latency responsetime"),
)


@functools.lru_cache(maxsize=1 << 14)
def words_of(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:200]))
    spaced = _JOINED_UNIT.sub(r"\1 \2", spaced.casefold())
    return tuple(re.findall(r"[^\W_]+", spaced))


def key(name: str) -> str:
    """The name without letter case and punctuation."""
    return "".join(words_of(name))


def _bare_key(name: str) -> str:
    first, *others = words_of(name) or ("",)
    return first + "".join(w for w in others if w not in UNIT_WORDS and w not in _FILLERS)


def unit_of(name: str) -> str | None:
    words = words_of(name)
    if re.search(r"(?i)[hm]:[ms]|\bof (the )?day", name.replace("_", " ")):
        return None
    # Further from the end, a short word is as likely to be something else: "min duration".
    spelled = [word for word in words if len(word) > 3 or word in ("ms", "sec", "hrs")]
    last = [{"m": "min"}.get(words[-1], words[-1])] if len(words) > 1 else []
    return next((UNIT_WORDS[word] for word in last + spelled if word in UNIT_WORDS), None)


def may_be_duration(name: str) -> bool:
    """Whether a name speaks of a length of time, and not of some other than the task's own."""
    words = words_of(name)
    of_time = r"\b((session|up|play|connection)?(time|length)|len)\b"
    is_timed = unit_of(name) or re.search(of_time, " ".join(words)) or key(name) in UNIT_WORDS
    return bool(is_timed or DURATION.claims(name)) and set(words).isdisjoint(_DOUBTS)


def named_places(names: Sequence[str], wanted: str) -> list[int]:
    """The columns that the user may mean: by the very name, a looser spelling, or a number."""
    for spell in (str, key, _bare_key):
        target = wanted if spell is str else key(wanted)
        if places := [at for at, name in enumerate(names) if target and spell(name) == target]:
            return places
    return [int(wanted) - 1] if wanted.isdecimal() and 0 < int(wanted) <= len(names) else []


def named_place(names: Sequence[str], wanted: str, flag: str) -> int:
    places = named_places(names, wanted)
    if not places:
        also = f"; or give {flag} a number from 1 to {len(names)}"
        raise unknown("column", wanted, shown(names), also)
    if len(places) > 1:
        raise two_named(names, places, flag)
    return places[0]


def two_named(names: Sequence[str], places: Sequence[int], flag: str) -> InputError:
    first, second = places[:2]
    return InputError(
        f"Two columns are named {names[first]!r}. "
        f"Choose one by number: {flag} {first + 1} or {flag} {second + 1}."
    )
