"""The store is the truth: whole, safe to read at any time, and loud when it is damaged."""

import json
import os
import pickle
import re
import sys
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mphase_gpu as mp
from mphase_gpu.store.shelves import FolderShelf
from tests.conftest import mphase
from tests.markets import daily_bars
from tests.runs.test_update import contents

pytestmark = pytest.mark.filterwarnings("ignore:.*see market.warnings")
PRICES = pd.DataFrame({name: daily_bars(700, seed)["close"] for seed, name in enumerate("ABCDEFGH")})
FEW = PRICES[["A", "B", "C"]]


def decoded(out, prices=FEW[:600], form="store"):
    return mp.decode_market(prices, out=out, format=form, balls=12, pages=False)


def test_the_store_alone_serves_every_command_and_exports_the_usual_files(tmp_path):
    alone, usual = tmp_path / "alone", tmp_path / "usual"
    FEW[600:].to_csv(night := tmp_path / "night.csv")
    markets = [decoded(alone), decoded(usual, form="csv")]
    assert markets[0].links.equals(markets[1].links) and markets[0].groups.equals(markets[1].groups)
    told = [json.loads(mphase("update", night, "--out", out, "--json").stdout)["changes"] for out in (alone, usual)]
    assert told[0] == told[1] != [] and sorted(path.name for path in alone.iterdir()) == [
        ".store",
        "run.json",
        "summary.csv",
    ]
    predicted = [mphase("predict", out / "B", night, "--symbol", "B").stdout for out in (alone, usual)]
    assert predicted[0] == predicted[1] and len(predicted[0].splitlines()) == 100
    assert "Did you mean 'B'" in mphase("export", alone, "b").stderr
    assert mphase("export", alone, "B").exit_code == 0 and [path.name for path in alone.glob("[!.]*/")] == ["B"]
    assert mphase("export", alone).exit_code == 0 and (alone / "index.html").exists()
    for name, content in contents(usual).items():
        assert content == contents(alone)[name] or str(name).endswith((".json", ".html", "links.csv")), name
    assert mphase("report", alone, "A").exit_code == 0 and (alone / "A/report.html").exists()


def test_an_export_from_the_store_alone_is_kept_current(tmp_path):
    market = decoded(tmp_path)
    mphase("export", tmp_path, "A")
    market.update(FEW[600:])
    assert len(pd.read_csv(tmp_path / "A/labels.csv")) == 699 and not (tmp_path / "B").exists()


def test_files_do_not_pile_up_with_nights_or_listings(tmp_path):
    market = decoded(tmp_path / "nightly", FEW[:660])
    for row in range(660, 700):
        market.update(FEW.iloc[row])
    assert len(list((tmp_path / "nightly/.store").iterdir())) <= 4 + np.log2(40)
    for name in "DEFGH":
        market.update(PRICES[[name]])
    assert len(list((tmp_path / "nightly/.store").iterdir())) <= 14
    whole = decoded(tmp_path / "whole", FEW[:660])
    whole.update(PRICES)
    pd.testing.assert_frame_equal(mp.open_market(tmp_path / "nightly").volatile, whole.volatile)
    pd.testing.assert_frame_equal(market.today, whole.today)


def test_a_market_that_was_overtaken_stays_whole_and_catches_up_at_its_own_update(tmp_path):
    writer = decoded(tmp_path / "out")
    reader, expected = mp.open_market(tmp_path / "out"), writer.volatile
    writer.update(FEW[:650], refit=True)
    assert reader.volatile.equals(expected) and len(reader.models["A"].labels_) == 599
    reader.save(tmp_path / "copy")
    assert mp.open_market(tmp_path / "copy").volatile.equals(expected)
    reader.update(FEW[650:])
    assert len(reader.models["A"].labels_) == 649 and len(reader.phases) == 699


def test_a_reader_sees_one_whole_night_while_others_are_written(tmp_path):
    writer, seen = decoded(tmp_path), set()
    thread = threading.Thread(target=lambda: [writer.update(FEW.iloc[row]) for row in range(600, 625)])
    thread.start()
    while thread.is_alive():
        market = mp.open_market(tmp_path)
        assert market.today["time"].tolist() == [market.phases.index[-1]] * 3
        seen.add(market.phases.index[-1])
    assert len(seen) > 1


def test_a_reader_whose_files_go_as_it_opens_them_takes_the_next_state(tmp_path, monkeypatch):
    writer, get, nights = decoded(tmp_path), FolderShelf.get, [FEW[600:]]

    def overtaken(shelf, name):
        if name.startswith("present") and nights:
            writer.update(nights.pop())
        return get(shelf, name)

    monkeypatch.setattr(FolderShelf, "get", overtaken)
    assert len(mp.open_market(tmp_path).phases) == 699


@pytest.mark.parametrize("kind", ["manifest", "present", "fits", "segment", "regime"])
def test_damage_is_named_and_never_read(tmp_path, kind):
    def everything(market):
        return (
            market.today,
            market.regime,
            market.volatile,
            market.models["C"].emission_matrix(),
            market.walk_forward(window=598),
        )

    expected, rng = everything(decoded(tmp_path / "out")), np.random.default_rng(0)
    names = re.findall(rf"{kind}-\w+\.arrow", (tmp_path / "out/.store/manifest.json").read_text())
    path = tmp_path / "out/.store" / (names or ["manifest.json"])[0]
    whole, n_named = path.read_bytes(), 0
    flips = (whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in rng.integers(len(whole), size=25))
    for content in (None, b"", whole[:-9], *flips):
        path.unlink(missing_ok=True)
        path.write_bytes(content) if content is not None else None
        try:
            found = everything(mp.open_market(tmp_path / "out"))
        except ValueError as error:
            assert "is damaged" in str(error)
            n_named += 1
        else:  # padding
            assert content and all(a.equals(b) for a, b in zip(found, expected, strict=True))
    assert n_named > 15
    path.unlink()
    with pytest.raises(ValueError, match=r"is damaged.*overwrite=True"):
        decoded(tmp_path / "out")
    assert len(mp.decode_market(FEW, out=tmp_path / "out", overwrite=True, format="store", balls=12).phases) == 699


def test_damage_is_named_to_the_market_that_wrote_the_store_too(tmp_path):
    long = pd.DataFrame({name: daily_bars(6000, seed)["close"] for seed, name in enumerate("AB")})
    market = decoded(tmp_path, long)  # so that the first block has no stock's last row, which a decode reads
    (path,) = (tmp_path / ".store").glob("segment-*.arrow")
    unread = pa.ipc.open_file(path.read_bytes()).get_batch(0)["column.(probability 0)"].values.to_numpy()
    with path.open("r+b") as file:
        file.seek(path.read_bytes().index(unread.tobytes()))
        file.write(np.float32(2).tobytes())
    with pytest.raises(ValueError, match="is damaged"):
        market.models["A"]


def test_a_night_that_the_disk_does_not_take_is_not_committed(tmp_path, monkeypatch):
    market, sync = decoded(tmp_path), os.fsync

    def failing_in_the_background(handle):
        if threading.current_thread() is not threading.main_thread():
            raise OSError("No space left on device")
        sync(handle)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left"):
        patch.setattr(os, "fsync", failing_in_the_background)
        market.update(FEW[600:])
    assert len(mp.open_market(tmp_path).phases) == 599
    market.update(FEW[600:])
    assert len(mp.open_market(tmp_path).phases) == 699


def test_a_newer_store_is_refused(tmp_path):
    decoded(tmp_path)
    manifest = tmp_path / ".store/manifest.json"
    manifest.write_text(manifest.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="Upgrade"):
        mp.open_market(tmp_path)


def test_a_market_goes_shard_by_shard_and_resumes(tmp_path, monkeypatch):
    def stop(done, _):
        if done > 4:
            raise KeyboardInterrupt

    monkeypatch.setattr("mphase_gpu.runs.decoding.SHARD_ROWS", 1400)
    monkeypatch.setattr("mphase_gpu.decoding.state.SHARD_ROWS", 1400)
    monkeypatch.setattr("mphase_gpu.runs.decoding.available_memory", lambda: 100_000)
    with pytest.raises(MemoryError, match="out="):
        mp.decode_market(PRICES)
    with pytest.raises(KeyboardInterrupt):
        mp.decode_market(PRICES, out=tmp_path, format="store", balls=12, progress=stop)
    assert list(mp.open_market(tmp_path).models) == list("ABCD")
    first = re.findall(r"fits-\w+", (manifest := tmp_path / ".store/manifest.json").read_text())
    assert len(decoded(tmp_path, PRICES).today) == 8
    assert len(first) == 2 and all(name in manifest.read_text() for name in first)


def test_a_market_in_memory_touches_no_file_and_pickles(tmp_path):
    decoded(None).update(FEW[600:])  # so that all is imported and compiled
    touched = []
    sys.addaudithook(lambda event, given: touched is not None and event in FILE_EVENTS and touched.append(given[0]))
    market = decoded(None)
    market.update(FEW[600:650])
    shown = market.today, market.volatile, market.links, market.models["A"].labels_
    ours, touched = (
        [path for path in map(str, touched) if not path.startswith(("/proc", "/sys")) and ".py" not in path],
        None,
    )
    assert ours == [] and market.path is None
    copy = pickle.loads(pickle.dumps(market))
    assert all(
        a.equals(b)
        for a, b in zip(shown, (copy.today, copy.volatile, copy.links, copy.models["A"].labels_), strict=True)
    )
    market.save(tmp_path / "out")
    changes = [each.update(FEW[650:]) for each in (market, copy, mp.open_market(tmp_path / "out"))]
    assert changes[0].equals(changes[1]) and changes[0].equals(changes[2]) and copy.today.equals(market.today)


FILE_EVENTS = ("open", "os.mkdir", "tempfile.mkstemp", "tempfile.mkdtemp")
