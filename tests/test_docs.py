"""Every example in the docs runs. A page's blocks share one namespace and one folder."""

import doctest
import inspect
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import mphase_gpu as mp

from .conftest import ROOT, mphase

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"[\d.]+")  # last digits may differ between processors


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code, shown in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
            assert not shown or NUMBER.sub("0", printed).split() == NUMBER.sub("0", shown).split()
        for command in re.findall(r"(?m)^\$ mphase (.*)", code):
            result = mphase(*shlex.split(command))
            assert result.exit_code == 0, result.output
    pyplot.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_flag_is_documented():
    from typer.main import get_command

    from mphase_gpu.cli import app

    manual = "".join(page.read_text() for page in PAGES)
    flags = {option.opts[0] for command in get_command(app).commands.values() for option in command.params}
    assert len(flags) > 30 and [flag for flag in flags if flag.startswith("--") and flag not in manual] == []


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mp, mp.market, mp.plot, mp.datasets)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_in_the_reference_with_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing, runner = PUBLIC[name], doctest.DocTestRunner()
    assert f"::: {name}\n" in (ROOT / "docs/reference.md").read_text()
    assert inspect.isclass(thing) or ("Parameters\n" in thing.__doc__ and "Returns\n" in thing.__doc__)
    members = [own for key, own in vars(thing).items() if key[0] != "_"] if inspect.isclass(thing) else []
    for text in filter(None, map(inspect.getdoc, [thing, *members])):
        runner.run(doctest.DocTestParser().get_doctest(text, {"mp": mp, "np": np, "pd": pd}, name, None, 0))
    pyplot.close("all")
    assert runner.tries and not runner.failures
