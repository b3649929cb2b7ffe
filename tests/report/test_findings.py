"""The findings in words."""

import numpy as np

from mphase_gpu.market.statistics import ByPhase
from mphase_gpu.report.findings import _differences


def test_a_contrast_looks_only_at_its_two_phases_and_is_capped_by_the_overall_spread():
    def contrast(*values):
        return _differences(ByPhase(["a"], [np.array(values)], np.array([0, 0, 1, 1, 2, 2])), ["a"], 2)

    assert "averages 3.00 times as much" in contrast(1, 3, -1, 0, 5, 7)
    assert "has 2236.07 times the standard" in contrast(0, 0, 0, 0, -1, 1)
