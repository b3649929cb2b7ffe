import io

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mphase_gpu.links.aligned import Line, align

unbroken = st.builds(lambda first, rows: list(range(first, first + rows)), st.integers(0, 8), st.integers(1, 8))
unordered = st.lists(st.integers(0, 15), min_size=1, unique=True)


@given(st.lists(unbroken | unordered.map(sorted) | unordered, min_size=1, max_size=4))
def test_stocks_are_aligned_as_pandas_would_whatever_times_they_lack(clocks):
    stocks = {f"S{number}": pd.Series(range(len(times)), times) for number, times in enumerate(clocks)}
    lines = {name: Line(own.index.to_numpy(), None, own.to_numpy(), None) for name, own in stocks.items()}
    panel, _ = align(list(lines), lines.get, io.BytesIO())
    expected = pd.DataFrame(stocks).sort_index().fillna(-1)
    assert list(panel.times) == list(expected.index)
    np.testing.assert_array_equal([panel.phases(stock) for stock in range(len(stocks))], expected.T)
