"""The output folder never loses a file."""

import pytest

import mphase_gpu as mp
from tests.conftest import mphase

BARS = mp.datasets.minute_bars(8).drop(columns="phase")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BARS.to_csv("ACME.csv")


def decode(*arguments, code=0):
    result = mphase("decode", *arguments, "--out", "out", *(() if "--pages" in arguments else ["--no-pages"]))
    assert result.exit_code == code, result.output
    return result


def test_nothing_is_overwritten_in_silence(tmp_path):
    decode("ACME.csv")
    labels, before = tmp_path / "out/ACME/labels.csv", (tmp_path / "out/ACME/labels.csv").read_bytes()
    assert (
        "other settings (n_phases)" in decode("ACME.csv", "--phases", 3, code=2).stderr
        and labels.read_bytes() == before
    )
    BARS[390:].to_csv("ACME.csv")
    assert "earlier result moved" in decode("ACME.csv").stdout
    assert labels.read_bytes() != before == (tmp_path / "out/replaced/ACME/labels.csv").read_bytes()
    (tmp_path / "out/mine").mkdir()
    BARS.to_csv("mine.csv")
    assert "not a result of mphase" in decode("mine.csv", code=1).stderr
    (tmp_path / "out/run.json").unlink()
    assert "is not from mphase" in decode("ACME.csv", code=2).stderr
    (tmp_path / "out/run.json").write_text('{"format_version": 2}')
    assert "Upgrade" in decode("ACME.csv", "--overwrite", code=2).stderr
