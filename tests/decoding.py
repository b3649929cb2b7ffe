"""The command on one small file."""

import mphase_gpu as mp
from tests.conftest import mphase

BARS = mp.datasets.minute_bars(8).drop(columns="phase")


def decode(*arguments, code=0):
    result = mphase("decode", *arguments, "--out", "out", *(() if "--pages" in arguments else ["--no-pages"]))
    assert result.exit_code == code, result.output
    return result
