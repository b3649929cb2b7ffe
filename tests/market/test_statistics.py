"""Statistics by phase."""

import numpy as np
import pandas as pd
import pytest

from mphase_gpu.market import phase_summary, tail_delta


def test_statistics_by_hand():
    X, labels = (
        pd.DataFrame({"a": [0, 0, -4, 4, 9, 0, 0], "b": [1, 2, 5, 1, 9, 3, 4]}),
        np.array([0, 0, 1, 1, -1, 0, 0]),
    )
    assert tail_delta(X, labels).loc["a"].tolist() == [1, 0, 0]
    summary = phase_summary(X, labels)
    assert summary.loc[0, ["share", "segments", "mean_duration", "to_1", "mean_b"]].tolist() == [
        4 / 6,
        2,
        2,
        1 / 3,
        2.5,
    ]
    assert summary.loc[1, ["std_a", "corr_a_b"]].tolist() == pytest.approx([32**0.5, -1])
    with pytest.raises(ValueError, match="one for each row"):
        phase_summary(X, labels[1:])


@pytest.mark.parametrize("blank", [False, True])
def test_statistics_are_those_of_pandas(blank):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=50), "b": 1e9 + rng.normal(size=50), "flat": 0.1})
    X.loc[7, "a"] = np.nan if blank else 0
    labels = np.array([0] * 30 + [1] * 18 + [-1, 3])
    summary, groups = phase_summary(X, labels), X[labels >= 0].groupby(labels[labels >= 0])
    for name in X:
        np.testing.assert_allclose(summary[f"mean_{name}"], groups[name].mean())
        np.testing.assert_allclose(summary[f"std_{name}"], groups[name].std(), rtol=1e-5, atol=1e-15)
    np.testing.assert_allclose(summary["corr_a_b"], groups.corr()["a"][:, "b"], atol=1e-5)
    assert summary["corr_a_flat"].isna().all()
