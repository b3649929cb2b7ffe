"""What users stored with each release opens whole. The make_release scripts wrote the files."""

import json
import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from tests.conftest import mphase, python

STORED = Path(__file__).with_name("release_1")
EXPECTED = np.load(STORED / "models/expected.npz")
TIMES = pd.date_range("2024-03-09", periods=1100, freq="h", tz="America/New_York")
NEW = pd.DataFrame(EXPECTED["rows"], TIMES, ["a", "b"])[900:]


SECOND = STORED.with_name("release_2")
THIRD = STORED.with_name("release_3")
each_release = pytest.mark.parametrize("release", [STORED, SECOND, THIRD], ids=lambda path: path.name)


def unpickled(name, release=STORED):
    return pickle.loads((release / f"models/{name}.pickle").read_bytes())


def saved_again(model, folder):
    model.save(folder / "again.npz")
    return pickle.loads(pickle.dumps(mp.load(folder / "again.npz")))


@pytest.mark.parametrize("name", ["two", "three", "lags", "auto", "paper", "missing"])
@pytest.mark.parametrize("kind", ["npz", "pickle"])
@each_release
def test_a_model_opens_whole_and_predicts_as_it_did(release, name, kind, cpu, tmp_path):
    opened = mp.load(release / f"models/{name}.npz") if kind == "npz" else unpickled(name, release)
    EXPECTED = np.load(release / "models/expected.npz")
    for model in (opened, saved_again(opened, tmp_path)):
        model.set_params(backend=cpu)
        assert type(model) is mp.PhaseDecoder and model.n_balls == 12 and model.lags == (name == "lags")
        np.testing.assert_array_equal(model.labels_, EXPECTED[f"{name}.labels"])
        np.testing.assert_array_equal(model.probabilities_, EXPECTED[f"{name}.probabilities"])
        np.testing.assert_array_equal(model.emission_matrix(), EXPECTED[f"{name}.emission"])
        assert model.segments_["rows"].sum() == (EXPECTED[f"{name}.labels"] >= 0).sum()
        if name != "three":
            assert model.labels_.index.equals(TIMES[:900]) and list(model.feature_names_in_) == ["a", "b"]
        if model.refine:
            resume = None if release.name == "release_3" else False  # what that release did unasked
            np.testing.assert_allclose(
                model.predict_proba(NEW, resume=resume), EXPECTED[f"{name}.predicted"], atol=1e-4
            )
            np.testing.assert_array_equal(model.predict_online(NEW, resume=resume), EXPECTED[f"{name}.online"])


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@each_release
def test_a_stream_goes_on_where_it_was(release, backend):
    stream, EXPECTED = unpickled(f"stream_{backend}", release), np.load(release / "models/expected.npz")
    for each in (pickle.loads(pickle.dumps(stream)), stream):
        np.testing.assert_allclose(each.update(NEW[80:]), EXPECTED[f"stream_{backend}"], atol=1e-5)


@each_release
def test_the_results_of_functions_open_in_a_fresh_process(release):
    code = (
        "import pickle, sys; many, found, test = pickle.load(open(sys.argv[1], 'rb'))\n"
        "print(len(many['good'].labels_), list(many.errors), len(found.dense), 0 < test.pvalue <= 1)"
    )
    assert python(code, release / "models/results.pickle").stdout == "400 ['bad'] 1100 True\n"


def test_a_new_pickle_names_no_inner_class():
    operations = pickletools.genops(pickle.dumps(unpickled("lags")))
    assert {text for _, text, _ in operations if isinstance(text, str) and "mphase" in text} == {"mphase_gpu"}


@pytest.mark.parametrize("path", sorted(STORED.glob("models/zone_*")), ids=lambda path: path.stem)
def test_an_index_in_any_zone_opens_with_its_instants(path):
    index = mp.load(path).labels_.index
    assert index.tz_convert("UTC").equals(TIMES[:30].tz_convert("UTC"))
    if path.stem in ("zone_dateutil_offset", "zone_pytz_offset"):
        assert index[0].utcoffset() == pd.Timedelta(hours=5.5)


def test_a_model_of_the_command_predicts_as_it_did(cpu):
    stored = pd.read_csv(STORED / "one_stock/out/bars/labels.csv")
    result = mphase("predict", STORED / "one_stock/out/bars", STORED / "one_stock/bars.csv", "--json", "--backend", cpu)
    # A few rows lie beyond the bulk, where the release's evidence turned back, and their neighbours feel that.
    moved = np.abs(np.array(json.loads(result.stdout)["probabilities"]) - stored.iloc[:, 2:]).max(axis=1)
    assert moved.median() < 1e-4 and moved.quantile(0.9) < 0.02 and moved.max() < 0.1


@pytest.mark.parametrize(
    ("folder", "inputs", "flags", "count"),
    [
        ("one_stock/out", "one_stock/bars.csv", ["--lags", 1, "--balls", 20, "--deseasonalize"], 1),
        ("market", "bars", ["--balls", 12], 3),
        ("../release_2/market", "../release_2/first", ["--balls", 12], 3),
        ("../release_2/intraday", "../release_2/minutes.csv", ["--balls", 12], 1),
    ],
)
def test_a_folder_is_resumed_and_keeps_its_results(tmp_path, folder, inputs, flags, count):
    out = shutil.copytree(STORED / folder, tmp_path / "out")
    result = mphase("decode", STORED / inputs, "--out", out, "--no-pages", *flags)
    assert result.exit_code == 0 and f"{count} unchanged and skipped" in result.stdout
    for stored in (STORED / folder).glob("*/*"):
        assert (out / stored.parent.name / stored.name).read_bytes() == stored.read_bytes()
    assert {path.name for path in out.glob("[!.]*/")} == {path.parent.name for path in out.glob("*/model*")}
    before, after = (pd.read_csv(each / "summary.csv") for each in (STORED / folder, out))
    pd.testing.assert_frame_equal(before.drop(columns="group"), after[before.columns].drop(columns="group"))
    if count > 1:
        pd.testing.assert_frame_equal(*(pd.read_parquet(each / "phases.parquet") for each in (STORED / folder, out)))


@pytest.mark.parametrize(
    ("folder", "night", "name", "rows"),
    [("market", "third/A.csv", "A", 20), ("intraday", "next_minutes.csv", "minutes", 72)],
)
def test_the_second_release_s_folders_are_updated(tmp_path, folder, night, name, rows):
    out, before = (
        shutil.copytree(SECOND / folder, tmp_path / "out"),
        (SECOND / folder / name / "labels.csv").read_bytes(),
    )
    result = mphase("update", shutil.copy(SECOND / night, tmp_path / f"{name}.csv"), "--out", out, "--json")
    (stock,) = json.loads(result.stdout)["stocks"]
    assert (stock["status"], stock["new_rows"], stock["warnings"]) == ("updated", rows, [])
    assert (out / name / "labels.csv").read_bytes().startswith(before) and not (out / "set-aside").exists()
