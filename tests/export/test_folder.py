"""The output folder never loses a file."""

import json
import shutil

import pytest

import mphase_gpu as mp
from mphase_gpu.export.lock import locked
from tests.conftest import mphase
from tests.decoding import BARS, decode
from tests.promises.test_stored import STORED

pytestmark = pytest.mark.usefixtures("beside_acme")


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
    shutil.rmtree(tmp_path / "out/.store")
    assert "is not from mphase" in decode("ACME.csv", code=2).stderr
    (tmp_path / "out/run.json").write_text('{"format_version": 2}')
    assert "Upgrade" in decode("ACME.csv", "--overwrite", code=2).stderr


def texts(out):
    return sorted(path.read_text() for path in out.rglob("*") if path.is_file() and path.read_bytes()[:4] == b"mine")


@pytest.mark.parametrize("from_release", [False, True])
def test_a_users_files_survive_every_rerun(tmp_path, from_release):
    out, inputs = tmp_path / "out", shutil.copytree(STORED / "bars", tmp_path / "bars")
    if from_release:
        shutil.copytree(STORED / "market", out)
    else:
        decode(inputs)
    shutil.rmtree(out / "C")
    planted = ["summary.csv", "links.csv", "index.html", "phases.parquet/x", "A/notes.txt", "A/more/notes.txt"]
    planted += ["B/segments.csv", "C/result.json", "replaced/A/old.txt", ".partial-notes", "set-aside/summary.csv"]
    (out / "phases.parquet").unlink()
    for name in planted:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text(f"mine {name}")
    expected = texts(out)
    said = "".join(decode(inputs, "--overwrite", "--seed", seed).stderr for seed in (1, 2, 3))
    assert texts(out) == expected and len(expected) == len(planted)
    assert said.count("where it is kept") == len(planted) - 2 and str(out / "set-aside/A/notes.txt") in said


def test_an_edit_that_keeps_the_size_is_kept_too(tmp_path):
    decode("ACME.csv")
    labels = tmp_path / "out/ACME/labels.csv"
    labels.write_bytes(b"mine" + labels.read_bytes()[4:])
    for seed in (1, 2):
        decode("ACME.csv", "--overwrite", "--seed", seed)
    assert len(texts(tmp_path / "out/set-aside")) == 1


def test_overwrite_sets_aside_in_a_foreign_folder_and_in_the_other_commands(tmp_path):
    (tmp_path / "out/ACME").mkdir(parents=True)
    for name in ("out/run.json", "out/summary.csv", "out/ACME/labels.csv", "out/demo.csv", "new.csv"):
        (tmp_path / name).write_text(f"mine {name}")
    expected = texts(tmp_path)
    decode("ACME.csv", "--overwrite")
    for _ in range(2):
        assert mphase("predict", "out/ACME", "ACME.csv", "-o", "new.csv", "--overwrite").exit_code == 0
    assert mphase("demo", "--out", "out", "--overwrite").exit_code == 0
    assert texts(tmp_path) == expected and len(list(tmp_path.glob("set-aside*/*"))) == 1
    assert json.loads((tmp_path / "out/demo/result.json").read_text())["written_by"] == mp.__version__


def test_where_folders_cannot_be_locked_a_file_is(tmp_path, monkeypatch):
    monkeypatch.setattr("mphase_gpu.export.lock._CAN_LOCK_FOLDERS", False)
    (tmp_path / "out").mkdir()
    with locked(tmp_path / "out"):
        assert "Another run" in decode("ACME.csv", code=2).stderr
    decode("ACME.csv")
