"""What the command prints."""

import mphase_gpu as mp
from mphase_gpu.cli.terminal import pace
from tests.conftest import python


def test_the_time_left_forgets_stocks_that_were_skipped():
    resumed = [(4.0, 0), (5.0, 400), *((5.0 + 2 * done, 400 + done) for done in range(1, 11))]
    assert pace(resumed, 2410) == ", 2.0 s each, 1:06:40 left"
    assert pace([(4.0, 0), (5.0, 3)], 9) == ", 3.0 a second, 0:00:02 left" and pace([(4.0, 0)], 9) == ""


def test_what_the_terminal_cannot_show_is_escaped(tmp_path):
    mp.datasets.minute_bars(3).to_csv(tmp_path / "茅台.csv")
    arguments = "decode", tmp_path / "茅台.csv", "--out", tmp_path / "out", "--no-pages"
    result = python("from mphase_gpu.cli import main; main()", *arguments, PYTHONIOENCODING="cp1252")
    assert result.returncode == 0 and result.stdout.startswith("\\u8305\\u53f0: "), result.stderr
