"""What the command prints."""

from mphase_gpu.cli.terminal import pace


def test_the_time_left_forgets_stocks_that_were_skipped():
    resumed = [(4.0, 0), (5.0, 400), *((5.0 + 2 * done, 400 + done) for done in range(1, 11))]
    assert pace(resumed, 2410) == ", 2.0 s each, 1:06:40 left"
    assert pace([(4.0, 0), (5.0, 3)], 9) == ", 3.0 a second, 0:00:02 left" and pace([(4.0, 0)], 9) == ""
