import errno
import json
import os
import shutil
import zlib
from contextlib import suppress
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500

import mphase_gpu as mp
from mphase_gpu.export import drafts
from mphase_gpu.export.stocks import export_stocks
from tests.conftest import ROOT, mphase

SP = sp500.load().drop(columns="Adj Close").round(2)


def run(command, folder, out, *flags, code=0, **frames):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv")
    result = mphase(command, folder, "--out", out, "--no-pages", "--json", *flags)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)


def contents(out):
    """The store's files have names by chance, so what it holds stands in for them."""
    files = [path for path in out.rglob("*") if path.is_file() and ".store" not in path.parts]
    found = {path.relative_to(out): path.read_bytes() for path in files}
    if (out / ".store/manifest.json").exists():
        market = mp.open_market(out)
        found["the store"] = market.today.to_csv(), market.volatile.to_numpy().tobytes(), market.errors
    return found


def labels(out, name="sp"):
    return pd.read_csv(out / name / "labels.csv", index_col="time")


@pytest.fixture
def decoded(tmp_path):
    run("decode", tmp_path / "in", tmp_path / "out", sp=SP[:"2006"])
    return tmp_path / "tonight", tmp_path / "out"


def test_the_turn_of_2008_is_reported_and_earlier_rows_stay(decoded):
    out = decoded[1]
    before, model = (out / "sp/labels.csv").read_bytes(), (out / "sp/model.npz").read_bytes()
    news = run("update", *decoded, sp=SP[:"2008-10"])
    last = news["changes"][-1]
    assert last["to_phase"] == 1 and "2007-07" < last["time"] < "2008-10" and last["probability"] > 0.5
    assert (out / "sp/labels.csv").read_bytes().startswith(before) and (out / "sp/model.npz").read_bytes() == model
    online = json.loads((out / "sp/result.json").read_text())["online"]
    assert online["first_time"] == "2007-01-03" and online["rows"] == len(SP["2007":"2008-10"])
    returns = np.log(SP["Close"][:"2008-10"]).diff().dropna().to_frame("return")
    causal = mp.load(out / "sp/model.npz").stream().update(returns)
    np.testing.assert_allclose(labels(out)["probability_1"]["2007":], causal.loc["2007":, 1], atol=1e-4)
    assert pd.read_csv(out / "sp/segments.csv")["last"].iloc[-1] == "2008-10-31"
    assert pd.read_csv(out / "sp/by_phase.csv")["share"][1] == pytest.approx(labels(out)["phase"].mean())
    once = contents(out)
    assert run("update", *decoded, sp=SP[:"2008-10"])["changes"] == [] and contents(out) == once


@pytest.mark.parametrize("flags", [(), ("--columns", "return,range", "--lags", "2", "--min-duration", "15")])
def test_new_rows_night_by_night_are_the_whole_history_at_once(tmp_path, flags):
    whole, nightly, files = tmp_path / "whole", tmp_path / "nightly", tmp_path / "in"
    run("decode", files, whole, *flags, sp=SP[:"2006"])
    shutil.copytree(whole, nightly)
    run("update", files, whole, sp=SP[:"2007-09"])
    new = SP["2007":"2007-09"]
    for rows in (new[:1], new[1:3], new[1:40], new[40:42], new[42:145], new[145:]):
        run("update", files, nightly, sp=rows)
    pd.testing.assert_frame_equal(labels(nightly), labels(whole), atol=1e-5)
    if flags:
        assert pd.read_csv(nightly / "sp/segments.csv")["rows"][1:-1].min() >= 15


def test_minutes_symbols_and_the_market_follow(tmp_path):
    bars = {name: mp.datasets.minute_bars(12, seed).drop(columns="phase") for seed, name in enumerate("ABC")}
    files, out = tmp_path / "in", tmp_path / "out"
    run("decode", files, out, "--deseasonalize", A=bars["A"][:-390], B=bars["B"][:-390])
    tonight = pd.concat([frame[-390 * (name != "C") :].assign(symbol=name) for name, frame in bars.items()])
    news = run("update", files, out, tonight=tonight)
    statuses = {stock["name"]: (stock["status"], stock["new_rows"]) for stock in news["stocks"]}
    assert statuses == {"A": ("updated", 360), "B": ("updated", 360), "C": ("decoded", 0)}
    phases = pd.read_parquet(out / "phases.parquet")
    assert phases["A"].tolist() == labels(out, "A")["phase"].tolist() and phases.notna().all(axis=None)
    assert pd.read_csv(out / "summary.csv")["last_time"].nunique() == 1


def scaled(frame, factor, until):
    prices = ["Open", "High", "Low", "Close"]
    changed = frame.copy()
    changed.loc[:until, prices] = (frame.loc[:until, prices] * factor).round(2)
    return changed


def test_a_dividend_passes_and_a_split_is_named(decoded):
    before = contents(decoded[1] / "sp")
    (stock,) = run("update", *decoded, code=1, sp=scaled(SP[:"2007-01"], 0.5, "2004-06-30"))["stocks"]
    assert stock["status"] == "revised" and "return differs at 2004-07-01" in stock["error"]
    (stock,) = run("update", *decoded, code=1, sp=scaled(SP["2007":"2007-01"], 0.5, "2008"))["stocks"]
    assert "2-for-1 split" in stock["error"] and contents(decoded[1] / "sp") == before
    assert run("update", *decoded, sp=scaled(SP[:"2007-01"], 0.987, "2007-01-10"))["stocks"][0]["status"] == "updated"


def test_a_table_with_no_times_is_updated_only_whole(tmp_path):
    table, folders = pd.DataFrame({"x": mp.datasets.make("case2")[0][:, 0]}), (tmp_path / "in", tmp_path / "out")
    run("decode", *folders, "--columns", "x", t=table[:-50])
    assert "Give the whole history" in run("update", *folders, code=1, t=table[-50:-49])["stocks"][0]["error"]
    assert run("update", *folders, t=table)["stocks"][0]["new_rows"] == 50


def test_a_gap_is_named(decoded):
    (stock,) = run("update", *decoded, sp=SP["2007-03":"2007-04"])["stocks"]
    assert "no rows between 2006-12-29 and 2007-03-01" in stock["warnings"][0]


@pytest.mark.parametrize("start", [None, "2008"])
def test_a_refit_keeps_the_numbering_and_the_old_result(decoded, start):
    out = decoded[1]
    run("update", *decoded, sp=SP[:"2007"])
    old = labels(out)
    assert run("update", *decoded, "--refit", sp=SP[start:"2009"])["stocks"][0]["status"] == "refitted"
    assert len(mp.load(out / "sp/model.npz").labels_) == len(SP[:"2009"]) - 1
    assert (labels(out)["phase"][old.index] == old["phase"]).mean() > 0.7
    assert "online" not in json.loads((out / "sp/result.json").read_text())
    once = contents(out)
    run("update", *decoded, "--refit", sp=SP[start:"2009"])
    assert contents(out) == once
    run("update", *decoded, sp=SP["2010":"2010-01"])
    pd.testing.assert_frame_equal(labels(out / "replaced"), old)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("form", ["csv", "parquet", "store"])
@pytest.mark.parametrize("flags", [(), ("--refit",)])
def test_a_kill_before_any_rename_loses_nothing(tmp_path, monkeypatch, form, flags):
    files, start, out = (tmp_path / name for name in ("in", "start", "out"))
    run("decode", files, start, "--format", form, sp=SP[:"2006"])
    shutil.copytree(start, out)
    changes = run("update", files, out, *flags, sp=SP["2007":"2008-10"])["changes"]
    expected, whole_states = contents(out), [contents(each)["the store"] for each in (start, out)]
    for fatal in count():
        shutil.rmtree(out)
        shutil.copytree(start, out)
        calls = count()

        def dying(move, calls=calls, fatal=fatal):
            def call(source, target):
                if next(calls) >= fatal:
                    raise Killed
                return move(source, target)

            return call

        with monkeypatch.context() as patch, suppress(Killed):
            for name in ("rename", "replace"):
                patch.setattr(os, name, dying(getattr(os, name)))
            run("update", files, out, *flags, sp=SP["2007":"2008-10"])
            break
        assert contents(out)["the store"] in whole_states
        assert run("update", files, out, *flags, sp=SP["2007":"2008-10"])["changes"] == changes
        assert contents(out) == expected
    assert fatal > 4


def test_the_tables_are_those_of_the_whole_history(decoded):
    out, rows = decoded[1], (decoded[1] / "sp/rows.parquet").stat()
    for year in ("2007", "2008"):
        run("update", *decoded, sp=SP[year:year])
    assert (out / "sp/rows.parquet").stat().st_mtime_ns == rows.st_mtime_ns
    X = pd.DataFrame({"return": np.log(SP["Close"]).diff(), "volume": SP["Volume"]})[:"2008"][1:]
    phases = labels(out)["phase"].to_numpy()
    for name, statistic in (("by_phase", mp.market.phase_summary), ("tail_delta", mp.market.tail_delta)):
        np.testing.assert_allclose(pd.read_csv(out / f"sp/{name}.csv", index_col=0), statistic(X, phases), atol=1e-12)
    record = json.loads((out / "sp/result.json").read_text())
    assert record["checksums"] == {name: zlib.crc32((out / "sp" / name).read_bytes()) for name in record["files"]}


def stored_prices(out):
    fitted, online = (pd.read_parquet(out / f"sp/{name}.parquet") for name in ("rows", "online"))
    return np.append(fitted["(price)"], online["row.(price)"])


def test_stored_prices_follow_a_dividend(decoded):
    run("update", *decoded, sp=SP["2007":"2007-01"])
    adjusted = scaled(SP[:"2007-03"], 0.987, "2007-02-09")
    run("update", *decoded, sp=adjusted)
    np.testing.assert_allclose(stored_prices(decoded[1]), adjusted["Close"][1:], atol=0.02)


@pytest.mark.parametrize("links", ["a backup's", "impossible"])
def test_labels_are_copied_where_they_cannot_grow_in_place(decoded, tmp_path, monkeypatch, links):
    files, out = decoded
    shutil.copytree(out, tmp_path / "backup", copy_function=os.link if links == "a backup's" else shutil.copy)
    shutil.copytree(out, tmp_path / "usual")
    run("update", files, tmp_path / "usual", sp=SP["2007":"2008"])
    backup = contents(tmp_path / "backup")
    if links == "impossible":
        monkeypatch.setattr(os, "link", mock.Mock(side_effect=PermissionError))
    run("update", files, out, sp=SP["2007":"2008"])
    assert contents(out) == contents(tmp_path / "usual") and contents(tmp_path / "backup") == backup


def cut_off(monkeypatch, decoded, written, blow, code=0):
    """An update that ends when only ``written(new lines)`` has reached labels.csv."""
    write = drafts.append

    def partly(path, content):
        write(path, written(content))
        raise blow

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(drafts, "append", partly)
        return run("update", *decoded, code=code, sp=SP["2007":"2008-10"])


@pytest.mark.parametrize("blow", [Killed, OSError(errno.ENOSPC, "No space left on device")], ids=["killed", "full"])
@pytest.mark.parametrize(
    "written", [lambda _: b"", lambda lines: lines[:99] + bytes(9), bytes], ids=["none", "some", "all"]
)
def test_an_append_that_is_cut_off_is_finished(decoded, tmp_path, monkeypatch, written, blow):
    shutil.copytree(decoded[1], tmp_path / "usual")
    changes = run("update", decoded[0], tmp_path / "usual", sp=SP["2007":"2008-10"])["changes"]
    news = cut_off(monkeypatch, decoded, written, blow, code=1)
    assert blow is Killed or "No space left" in news["stocks"][0]["error"]
    told = news["changes"] if news else []
    assert told + run("update", *decoded, sp=SP["2007":"2008-10"])["changes"] == changes
    assert contents(decoded[1]) == contents(tmp_path / "usual")


def test_an_edit_after_a_kill_is_not_written_over(decoded, monkeypatch):
    cut_off(monkeypatch, decoded, lambda _: b"my note", Killed)
    assert "where it is kept" in run("update", *decoded, sp=SP["2007":"2008-10"])["warnings"][0]
    assert (decoded[1] / "set-aside/sp/labels.csv").read_bytes().endswith(b"my note")
    assert labels(decoded[1]).index[-1] == "2008-10-31"


@pytest.mark.parametrize("fatal", [0, 1, 2])
def test_a_worker_s_successor_goes_on_from_the_middle_of_a_swap(decoded, tmp_path, monkeypatch, fatal):
    shutil.copytree(decoded[1], tmp_path / "usual")
    usual = run("update", decoded[0], tmp_path / "usual", sp=SP["2007":"2008-10"])
    rename, calls = Path.rename, iter(range(99))

    def dying(path, target):
        if next(calls) == fatal:
            raise Killed
        return rename(path, target)

    def twice(*arguments):
        with pytest.raises(Killed):
            export_stocks(*arguments)
        return export_stocks(*arguments)

    monkeypatch.setattr(Path, "rename", dying)
    monkeypatch.setattr("mphase_gpu.runs.session.export_stocks", twice)
    assert run("update", *decoded, sp=SP["2007":"2008-10"])["stocks"] == usual["stocks"]
    assert contents(decoded[1]) == contents(tmp_path / "usual")


@pytest.mark.parametrize(
    "name", ["labels.csv", "model.npz", "rows.parquet", "result.json", "../summary.csv", "../run.json"]
)
@pytest.mark.parametrize("damage", ["deleted", "longer", "same size"])
def test_a_damaged_export_is_made_again_and_the_edit_is_kept(decoded, tmp_path, name, damage):
    out, path = decoded[1], decoded[1] / "sp" / name
    run("update", decoded[0], usual := shutil.copytree(out, tmp_path / "usual"), sp=SP["2007":"2008"])
    edited = b"my note" + path.read_bytes()[7 * (damage == "same size") :]
    path.unlink() if damage == "deleted" else path.write_bytes(edited)
    assert run("update", *decoded, sp=SP["2007":"2008"])["stocks"][0]["status"] == "updated"
    assert contents(usual).items() <= contents(out).items()
    assert damage == "deleted" or edited in contents(out / "set-aside").values()


def test_the_folder_must_be_a_result(tmp_path):
    assert "not an output folder" in run("update", tmp_path / "in", tmp_path / "none", code=2, sp=SP)["error"]


def test_a_page_can_be_had_afterwards_and_then_follows(decoded):
    out = decoded[1]
    assert "Did you mean 'sp'" in mphase("report", out, "SP").stderr
    model = (out / "sp/model.npz").stat()
    assert mphase("report", out, "sp").exit_code == 0 and (out / "sp/model.npz").stat().st_mtime_ns == model.st_mtime_ns
    assert "Now in phase 0 (calm)" in (out / "sp/report.html").read_text()
    run("update", *decoded, sp=SP["2007":"2008-10"])
    assert "Now in phase 1 (volatile)" in (out / "sp/report.html").read_text() and not (out / "replaced").exists()


@pytest.mark.parametrize("whole", [True, False])
def test_the_first_release_s_folder_is_updated_and_reported(tmp_path, whole):
    release, out = ROOT / "tests/promises/release_1", tmp_path / "out"
    shutil.copytree(release / "market", out)
    bars, before = mp.market.read_bars(release / "bars/A.csv"), (out / "A/labels.csv").read_bytes()
    later = bars[-10:].set_axis(pd.bdate_range(bars.index[-1], periods=11, name="time")[1:])
    assert mphase("report", out, "B").exit_code == 0 and "without its prices" in (out / "B/report.html").read_text()
    if whole:
        revised = pd.concat([bars, later])
        revised.iloc[:100] *= 2

        assert run("update", tmp_path / "in", out, code=1, A=revised)["stocks"][0]["status"] == "revised"
    else:
        assert "whole history" in run("update", tmp_path / "in", out, code=1, A=later[:1])["stocks"][0]["error"]
    (stock,) = run("update", tmp_path / "in", out, A=pd.concat([bars, later]) if whole else later)["stocks"]
    assert stock["new_rows"] == 9 + whole and (out / "A/labels.csv").read_bytes().startswith(before)
    assert ("without its rows" in " ".join(stock["warnings"])) != whole and not (out / "set-aside").exists()
    assert pd.read_parquet(out / "phases.parquet")["A"].count() == len(labels(out, "A"))
