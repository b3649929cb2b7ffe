"""The findings in words."""

import re

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.market.statistics import ByPhase
from mphase_gpu.report.findings import _differences


def test_a_contrast_looks_only_at_its_two_phases_and_is_capped_by_the_overall_spread():
    def contrast(*values):
        return _differences(ByPhase.of_labels(["a"], [np.array(values)], np.array([0, 0, 1, 1, 2, 2])), ["a"], 2)

    assert "averages 3.00 times as much" in contrast(1, 3, -1, 0, 5, 7)
    assert "has 2236.07 times the standard" in contrast(0, 0, 0, 0, -1, 1)


def test_a_joint_page_describes_the_correlations_in_each_phase(tmp_path):
    rng, is_volatile = np.random.default_rng(0), np.arange(3000) // 150 % 3 == 2
    returns = 0.01 * (2 * is_volatile[:, None] * rng.standard_normal((3000, 1)) + rng.standard_normal((3000, 20)))
    prices = pd.DataFrame(np.exp(returns.cumsum(axis=0)), pd.bdate_range("2005", periods=3000)).add_prefix("S")
    mp.decode_market(prices, joint=True).report(tmp_path / "joint.html")
    section = (tmp_path / "joint.html").read_text().partition("Correlations by phase")[2].partition("<details")[0]
    means = re.findall(r'phase \d \(\w+\)</td><td class="number" data-value="([^"]+)"', section)
    assert list(map(float, means)) == pytest.approx([0, 0.8], abs=0.03)
    assert section.count('"heatmap"') == 2 and "forecasts nothing" in section
