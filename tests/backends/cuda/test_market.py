"""A market whose frame is on a GPU."""

import sys

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from tests.emulation import frames, ledger
from tests.markets import daily_bars

pytestmark = pytest.mark.filterwarnings("ignore:.*see market.warnings")
DAILY = pd.DataFrame({name: daily_bars(12000, seed)["close"][40 * seed :] for seed, name in enumerate("ABC")})
DAILY.iloc[11970:11980, 1] = DAILY.iloc[11969, 1]
BARS = {name: mp.datasets.minute_bars(60, seed).drop(columns="phase") for seed, name in enumerate("AB")}


@pytest.fixture
def cudf(emulated, monkeypatch):
    monkeypatch.setitem(sys.modules, "cudf", frames.MODULES["cudf"])
    return frames.MODULES["cudf"]


@pytest.mark.parametrize(
    ("prices", "options"),
    [
        (DAILY, {}),
        pytest.param(DAILY, {"lags": 1, "switch_odds": 9}, marks=pytest.mark.slow),
        pytest.param(pd.concat(BARS, axis=1), {"columns": "return,range,volume"}, marks=pytest.mark.slow),
    ],
    ids=["closes", "lags and odds", "minute bars"],
)
def test_it_is_prepared_fitted_and_updated_there(cudf, prices, options):
    nights = prices[-60:-59], prices[-59:-58], prices[-58:]
    market = mp.decode_market(cudf.DataFrame(prices[:-60]), balls=4, backend="cuda", **options)
    n_launches, changes = len(ledger.kernels), [market.update(cudf.DataFrame(night)) for night in nights]
    # The fit reads samples of a few thousand rows, however long the series are.
    assert max(ledger.downloads) < prices.size / 4 and len(ledger.kernels) > n_launches and not market.errors

    on_host = mp.decode_market(prices[:-60], balls=4, backend="numba", **options)
    assert [len(on_host.update(night)) for night in nights] == list(map(len, changes))
    assert (market.phases == on_host.phases).mean(axis=None) > 0.999
    np.testing.assert_allclose(market.volatile[-60:], on_host.volatile[-60:], atol=0.02)
    pd.testing.assert_frame_equal(market.today.drop(columns="probability"), on_host.today.drop(columns="probability"))


def test_a_frame_on_the_host_leaves_nothing_on_the_device(emulated, tmp_path):
    market = mp.decode_market(DAILY[:500], balls=4, backend="cuda")
    ledger.reset()
    market.update(DAILY[500:510])
    market.save(tmp_path / "out")
    assert market.models["A"].backend_ == "cuda" and not ledger.device_calls
