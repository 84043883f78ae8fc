"""The studies write the manual's tables, and keep no figure of another product."""

import runpy

import pytest
from common import ROOT

PAGE = """Before.

| n | gain |
| --- | ---: |
| 1 | old |
| 2 | old |

| n | gain | more |
| --- | ---: | ---: |
| 1 | other | other |
"""


@pytest.fixture
def studies(tmp_path):
    names = runpy.run_path(ROOT / "docs/scripts/common.py")["publish"].__globals__
    (tmp_path / "page.md").write_text(PAGE)
    names["DOCS"] = tmp_path
    return names


def test_a_study_replaces_the_rows_of_its_own_table_by_those_that_it_prints(
    studies, tmp_path, capsys
):
    studies["publish"]("page", ("n", "gain"), [["`power-of-2`", "-1.5 to -1"]])
    row = "| `power-of-2` | \N{MINUS SIGN}1.5 to \N{MINUS SIGN}1 |\n"
    written = (tmp_path / "page.md").read_text("utf-8")
    assert written == PAGE.replace("| 1 | old |\n| 2 | old |\n", row)
    assert row in capsys.readouterr().out


def test_a_study_whose_columns_are_not_the_pages_is_refused(studies, tmp_path):
    with pytest.raises(LookupError, match="0 tables"):
        studies["publish"]("page", ("n", "loss"), [[1, 2]])
    assert (tmp_path / "page.md").read_text() == PAGE


@pytest.mark.parametrize("changed", ["a.py", "agents/b/weights.npz", "train/c.py", "d/e.toml"])
def test_kept_figures_go_stale_with_any_code_or_shipped_policy(studies, tmp_path, changed):
    path = tmp_path / changed
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("1")
    before = studies["fingerprint"](tmp_path)
    (tmp_path / "a.pyc").write_text("compiled")
    assert studies["fingerprint"](tmp_path) == before
    path.write_text("2")
    assert studies["fingerprint"](tmp_path) != before
