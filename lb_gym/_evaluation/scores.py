"""What `score` reports."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from lb_gym._releases import Stored
from lb_gym._tables import Table, estimate, gain_in_percent, number


@dataclass(frozen=True)
class Score(Stored):
    task: str
    agent: str
    score: float
    ci95: float
    utility: float
    utility_ci95: float
    gain: float
    gain_ci95: float
    sampled: bool | None = None
    deviations: list[str] = field(default_factory=list)
    wrappers: list[str] = field(default_factory=list)
    version: str | None = None
    method: str | None = None
    algo: str | None = None
    steps: int | None = None
    seed: int | None = None
    warm_start: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        unknown = ["unknown: it was scored before version 0.3.0"]
        super().__setstate__({"deviations": unknown, "wrappers": []} | state)


@dataclass(frozen=True, repr=False)
class Scores(Stored):
    """A score for each task and agent. Index it by position; it prints as a table."""

    results: list[Score]
    summary: list[dict[str, Any]] = field(default_factory=list)

    def __getitem__(self, position: int) -> Score:
        return self.results[position]

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"summary": []} | state)

    def rows(self) -> list[dict[str, Any]]:
        return [dataclasses.asdict(result) for result in self.results]

    def _tables(self) -> list[Table]:
        headings = ("task", "agent", "score", "utility", "gain over jlmu", "sampled", "deviations")
        rows = [
            (
                r.task,
                r.agent,
                estimate(r.score, r.ci95, most=3),
                estimate(r.utility, r.utility_ci95),
                gain_in_percent(r.utility, r.gain, r.gain_ci95),
                {True: "yes", False: "no", None: None}[r.sampled],
                "; ".join(r.deviations) or "none",
            )
            for r in self.results
        ]
        note = "JLMU scores 0, and the best known policy 1. Intervals are at 95%, for one policy."
        tables = [Table(headings, rows, notes=[note])]
        if self.summary:
            headings = ("method", "task", "statistic", "seeds", "score", "low", "high")
            cells = [
                [row[name] for name in headings[:4]]
                + [number(row[name], "z.3f") for name in headings[4:]]
                for row in self.summary
            ]
            note = "Bootstrap intervals at 95%, over the seeds. With under ten they are too short."
            tables.append(Table(headings, cells, notes=[note]))
        return tables
