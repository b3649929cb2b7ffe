"""Wrote the files in release_1/. It runs only on commit 6092410, and those files must never be written again.

git archive 6092410 | tar -x -C RELEASE && cd RELEASE && PYTHONPATH=. python THIS_FILE OUT
"""

import datetime
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytz
from dateutil import tz

import mphase_gpu as mp

MODELS = {
    "two": {},
    "three": {"n_phases": 3},
    "lags": {"lags": 1},
    "auto": {"n_phases": "auto"},
    "paper": {"refine": False},
    "missing": {},
}
ZONES = {
    "dateutil_named": tz.gettz("Europe/Berlin"),
    "dateutil_offset": tz.tzoffset("IST", 19800),
    "dateutil_utc": tz.tzutc(),
    "dateutil_local": tz.tzlocal(),
    "dateutil_rule": tz.tzstr("EST5EDT,M3.2.0,M11.1.0"),
    "named_offset": datetime.timezone(datetime.timedelta(hours=3), "Moscow time"),
    "pytz_offset": pytz.FixedOffset(330),
}


def write_models(out):
    rows = mp.datasets.make("three")[0][:1100].round(3)
    X = pd.DataFrame(rows, pd.date_range("2024-03-09", periods=len(rows), freq="h", tz="America/New_York"), ["a", "b"])
    fitted, new = X[:900], X[900:]
    expected = {"rows": rows}
    for name, options in MODELS.items():
        given = fitted.mask(fitted == fitted.iloc[9, 0]) if name == "missing" else fitted
        model = mp.PhaseDecoder(n_balls=12, **options).fit(given.to_numpy() if name == "three" else given)
        model.save(out / f"{name}.npz")
        (out / f"{name}.pickle").write_bytes(pickle.dumps(model))
        found = {"labels": model.labels_, "probabilities": model.probabilities_, "emission": model.emission_matrix()}
        if model.refine:
            found |= {"predicted": model.predict_proba(new), "online": model.predict_online(new)}
        expected |= {f"{name}.{part}": np.asarray(values) for part, values in found.items()}
    for backend in ("numba", "numpy"):
        stream = mp.load(out / "lags.npz").set_params(backend=backend).stream()
        stream.update(new[:80])
        (out / f"stream_{backend}.pickle").write_bytes(pickle.dumps(stream))
        expected[f"stream_{backend}"] = stream.update(new[80:]).to_numpy()
    results = [
        mp.decode_many({"good": rows[:400], "bad": [1, 2]}, mp.PhaseDecoder(n_balls=12)),
        mp.hfs(mp.excursions(rows[:, 0])),
        mp.phase_test(rows, n_permutations=19),
    ]
    (out / "results.pickle").write_bytes(pickle.dumps(results))
    for name, zone in ZONES.items():
        mp.PhaseDecoder(1, n_balls=2).fit(X[:30].tz_convert(zone)).save(out / f"zone_{name}.npz")
    np.savez_compressed(out / "expected.npz", **expected)


def write_market(out):
    """Daily bars whose volume drifts, which later releases no longer decode by default."""
    (out / "bars").mkdir()
    for seed, name in enumerate("ABC"):
        rng, days = np.random.default_rng(seed), pd.bdate_range("2021-01-04", periods=600, name="date")
        close = 50 * np.exp(np.cumsum(0.01 * (1 + 2 * (np.arange(600) // 100 % 2)) * rng.standard_normal(600)))
        volume = np.exp(np.linspace(7, 9, 600) + 0.2 * rng.standard_normal(600)).astype(int)
        pd.DataFrame({"close": close.round(2), "volume": volume}, days).to_csv(out / "bars" / f"{name}.csv")
    command = ["decode", out / "bars", "--out", out / "market", "--balls", "12", "--no-pages"]
    subprocess.run([sys.executable, "-m", "mphase_gpu", *command], check=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "models").mkdir()
    write_models(folder / "models")
    write_market(folder)
