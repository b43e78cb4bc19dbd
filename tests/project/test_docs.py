"""The manual's code runs, and its links lead somewhere. Blocks fenced as `py` are not run."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from xcd._cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "examples/README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def pages_with(language, word):
    found = [page for page in PAGES if word in "".join(blocks(page, language))]
    return pytest.mark.parametrize("page", found, ids=[page.stem for page in found])


@pytest.fixture(scope="module")
def pair_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "pair"
    assert CliRunner().invoke(main, ["simulate", "-o", str(folder)]).exit_code == 0
    return folder


@pages_with("python", "xcd")
def test_python_runs(page, pair_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(pair_folder, tmp_path / "pair"))
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pages_with("sh", "xcd ")
def test_commands_parse(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").replace(" && ", "\n").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("xcd ")]
    assert commands
    for _, name, *arguments in commands:
        main.get_command(None, name).make_context(name, arguments)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=[page.stem for page in PAGES])
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
