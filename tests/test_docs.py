"""Every Python example of the manual runs, and every command in it parses."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import lb_gym
from lb_gym._cli.flags import COMMANDS, parse

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text("utf-8"), re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("lb-gym ")]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "toml"):
        Path(re.match(r"# (\S+)", block)[1]).write_text(block)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "lb_gym" in names


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_parse_and_the_quick_ones_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "toml"):
        Path(re.match(r"# (\S+)", block)[1]).write_text(block)
    for name, *flags in commands(page):
        assert isinstance(parse(name, flags), COMMANDS[name])
        if name in ("bound", "solve", "evaluate") and not re.search(
            r"runs/|\.csv|\.log", str(flags)
        ):
            assert cli(name, *flags)


def test_the_worked_example_says_what_its_page_says(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(lb_gym.example_trace().parent, "example")
    printed = " ".join(" ".join(cli(*command) for command in commands("docs/advice.md")).split())
    scenario, *outputs = blocks("docs/advice.md", "text")
    assert scenario in Path("example/servers.toml").read_text()
    assert len(outputs) == 2
    for output in outputs:
        assert " ".join(output.split()) in printed
    assert "advice/advised.toml" in Path("haproxy.cfg").read_text()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    text = PAGES[page].read_text("utf-8")
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [each for each in targets if not (PAGES[page].parent / each).exists()] == []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#([^)]+)", text):
        headings = re.findall(r"^#+ (.*)", (PAGES[page].parent / target).read_text("utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
