"""Results that hold still on series that vary by degrees, and warnings on series that do not suit."""

import warnings

import numpy as np
import pytest

import mphase_gpu as mp
from tests.markets import daily_bars

pytestmark = pytest.mark.filterwarnings("ignore:The data supports")


@pytest.mark.parametrize("n_phases", [2, 3, 4])
def test_another_seed_or_one_more_day_changes_little(n_phases):
    by_seed, by_day = [], []
    for seed in range(5):
        returns = mp.market.triplet(daily_bars(2002, seed))["return"].to_numpy()
        labels = mp.PhaseDecoder(n_phases).fit_predict(returns[:-1])
        by_seed.append((mp.PhaseDecoder(n_phases, random_state=1).fit_predict(returns[:-1]) != labels).mean())
        by_day.append((mp.PhaseDecoder(n_phases).fit_predict(returns)[:-1] != labels).mean())
    assert np.mean(by_seed) < 0.02 and max(by_day) < 0.1


def test_grades_without_end_are_at_most_five():
    assert 2 <= mp.PhaseDecoder("auto").fit(mp.market.features(daily_bars(12_000))).n_phases_ <= 5


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("volume", [(1, 4), (4, 1)], ids=["busy when volatile", "busy when calm"])
def test_a_rare_calm_phase_is_phase_zero(refine, volume):
    rng, volatile = np.random.default_rng(0), np.arange(6000) % 2000 >= 160
    returns = rng.standard_normal(6000) * np.where(volatile, 2, 1)
    X = np.column_stack([returns, rng.lognormal(0, 0.25, 6000) * np.where(volatile, *volume[::-1])])
    assert (mp.PhaseDecoder(refine=refine).fit_predict(X) == volatile).mean() > 0.95


@pytest.mark.parametrize("kind", ["wave", "walk", "price beside noise"])
def test_waves_and_levels_get_a_warning_that_names_lags(kind):
    noise = np.random.default_rng(0).standard_normal((2, 3000))
    series = {"wave": np.sin(np.arange(3000) / 9) + 0.1 * noise[0], "walk": noise[0].cumsum()}
    with pytest.warns(UserWarning, match="lags=1"):
        mp.PhaseDecoder().fit(series.get(kind, np.column_stack([noise[0].cumsum(), noise[1]])))


def test_returns_scenarios_and_shifted_means_get_no_such_warning():
    steps = np.random.default_rng(0).standard_normal(3000) + 20 * (np.arange(3000) // 300 % 2)
    others = [steps, mp.market.features(daily_bars()), mp.market.triplet(mp.datasets.minute_bars())]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rows in [*(mp.datasets.make(name)[0] for name in mp.datasets.SCENARIOS), *others]:
            mp.PhaseDecoder().fit(rows)
    assert [each for each in caught if "lags" in str(each.message)] == []
