"""The folders of 0.3 open whole, gain a store at their first write, and go on as that release did."""

import io
import json
import os
import pickle
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from tests.promises.make_release_3 import VIEWS, nights_of
from tests.promises.test_stored import THIRD
from tests.runs.test_update import Killed, contents

pytestmark = pytest.mark.filterwarnings("ignore:.*see market.warnings")
each_folder = pytest.mark.parametrize("name", ["csv", "parquet", "joint", "intraday"])


def assert_as_stored(frame, path, tolerance=1e-6):
    found, stored = pd.read_csv(io.StringIO(pd.DataFrame(frame).to_csv())), pd.read_csv(path)
    pd.testing.assert_frame_equal(found, stored, atol=tolerance)


@each_folder
def test_it_opens_with_no_write_and_shows_what_it_showed(name, tmp_path):
    before = contents(out := shutil.copytree(THIRD / name, tmp_path / name))
    market = mp.open_market(out)
    for view in VIEWS:
        assert_as_stored(getattr(market, view), THIRD / f"{name}.{view}.csv")
    for record in map(json.loads, map(Path.read_text, out.glob("*/result.json"))):
        folder = pd.read_csv(out / "summary.csv", dtype=str).set_index("name")["folder"][record["name"]]
        stored, model = mp.load(out / folder / "model.npz"), market.models[record["key"] or record["name"]]
        assert model.probabilities_.equals(stored.probabilities_) and model.get_params() == stored.get_params()
    assert contents(out) == before and ("LATE" in market.warnings) == (name in ("csv", "parquet"))


@each_folder
def test_its_next_night_is_what_that_release_made_of_it(name, tmp_path):
    options, first, _, third = nights_of(name)
    out = shutil.copytree(THIRD / name, tmp_path / name)
    # The last bar may be unfinished.
    labels = {path: b"".join(path.read_bytes().splitlines(True)[:-1]) for path in out.glob("*/labels.csv")}
    mp.decode_market(first, out=out, pages=False, balls=12, **options).update(third)
    assert_as_stored(mp.open_market(out).volatile, THIRD / f"{name}.later.csv", 1e-5)
    assert all(path.read_bytes().startswith(before) for path, before in labels.items())
    assert [path.name for path in out.glob(".*")] == [".store"] and not {"replaced", "set-aside"} & set(os.listdir(out))


@each_folder
def test_a_fresh_decode_writes_the_files_that_it_did(name, tmp_path):
    options, first, second, _ = nights_of(name)
    mp.decode_market(first, out=tmp_path, pages=False, balls=12, **options).update(second)
    for stored in [*(THIRD / name).glob("[!.]*/*"), *(THIRD / name).glob("*.*[vt]")]:
        path = tmp_path / stored.relative_to(THIRD / name)
        if read := {".csv": pd.read_csv, ".parquet": pd.read_parquet}.get(path.suffix):
            pd.testing.assert_frame_equal(read(path), read(stored), atol=2e-4, check_like=True, obj=path.name)
        elif path.suffix == ".npz":
            assert set(np.load(path)) == set(np.load(stored))
        else:
            assert json.loads(path.read_text()).keys() >= json.loads(stored.read_text()).keys()


def test_a_kill_during_the_upgrade_loses_nothing(tmp_path, monkeypatch):
    night, out = nights_of("csv")[3], tmp_path / "out"
    changes = mp.open_market(shutil.copytree(THIRD / "csv", tmp_path / "usual")).update(night)
    for fatal in range(5):
        shutil.rmtree(out, ignore_errors=True)
        market, calls, replace = mp.open_market(shutil.copytree(THIRD / "csv", out)), count(), os.replace

        def dying(*paths, calls=calls, fatal=fatal, replace=replace):
            if next(calls) >= fatal:
                raise Killed
            return replace(*paths)

        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(os, "replace", dying)
            market.update(night)
        assert mp.open_market(out).update(night).equals(changes) and contents(out) == contents(tmp_path / "usual")


def test_a_damaged_stock_is_named(tmp_path):
    (shutil.copytree(THIRD / "csv", tmp_path / "out") / "A/model.npz").write_bytes(b"PK")
    market = mp.open_market(tmp_path / "out")
    assert "damaged" in market.errors["A"] and list(market.today.index) == [7203, "BRK/B"]


def test_a_pickled_market_opens(monkeypatch):
    monkeypatch.chdir(THIRD)
    assert_as_stored(pickle.loads((THIRD / "market.pickle").read_bytes()).today, THIRD / "csv.today.csv")
