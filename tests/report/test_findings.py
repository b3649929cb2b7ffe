"""The findings in words."""

import pandas as pd

from mphase_gpu.report.findings import _differences


def test_a_contrast_looks_only_at_its_two_phases_and_is_capped_by_the_overall_spread():
    labels = pd.Series([0, 0, 1, 1, 2, 2])
    assert "averages 3.00 times as much" in _differences(pd.DataFrame({"a": [1.0, 3, -1, 0, 5, 7]}), labels, 2)
    assert "has 2236.07 times the standard" in _differences(pd.DataFrame({"a": [0.0, 0, 0, 0, -1, 1]}), labels, 2)
