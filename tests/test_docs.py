"""Every example in the docs runs. A page's blocks share one namespace and one folder."""

import re
import shlex

import pytest
from matplotlib import pyplot

from .conftest import ROOT, mphase

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        for command in re.findall(r"(?m)^\$ mphase (.*)", code):
            result = mphase(*shlex.split(command))
            assert result.exit_code == 0, result.output
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_flag_is_documented():
    from typer.main import get_command

    from mphase_gpu.cli import app

    manual = "".join(page.read_text() for page in PAGES)
    flags = {option.opts[0] for command in get_command(app).commands.values() for option in command.params}
    assert len(flags) > 30 and [flag for flag in flags if flag.startswith("--") and flag not in manual] == []
