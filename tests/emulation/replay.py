"""Every public call on the stand-ins, with each of their operations repeated on the real CuPy.

python -m tests.emulation.replay prints what differs, and counts. It needs a CUDA extra, and no GPU.
"""

import json
import operator
import os
import pickle
import sys
import tempfile
import traceback
import warnings
from functools import cache
from unittest import mock

import numpy as np

from . import deviceless
from .array import DeviceArray, Ledger


class Replay:
    def __init__(self, cupy):
        self.cupy, self.differences, self._kernel = cupy, set(), cache(cupy.RawKernel)

    def real(self, value):
        if isinstance(value, list | tuple):
            return type(value)(map(self.real, value))
        if isinstance(value, DeviceArray) and not hasattr(value, "twin"):
            value.twin = self.cupy.empty(value.shape, value.dtype, "C" if value.flags.c_contiguous else "F")
        return value.twin if isinstance(value, DeviceArray) else value

    def _function(self, function):
        if function == "launch":
            return self._launch
        if getattr(operator, function.__name__, None) is function:
            return function
        return getattr(
            self.cupy.ndarray if function.__qualname__.startswith("ndarray.") else self.cupy, function.__name__
        )

    def _launch(self, kernel, grid, block, args):
        assert all(each.flags.c_contiguous for each in args if isinstance(each, self.cupy.ndarray))
        self._kernel(kernel.code, kernel.name, kernel.options)(grid, block, args)

    def __call__(self, function, args, kwargs, result):
        deviceless.next_count[0] = len(result) if isinstance(result, DeviceArray) and result.ndim else 0
        try:
            with mock.patch.dict(sys.modules, cupy=self.cupy):
                found = self._function(function)(
                    *self.real(args), **{name: self.real(each) for name, each in kwargs.items()}
                )
            if isinstance(result, DeviceArray):
                result.twin = found
                ours, theirs = ((each.shape, each.dtype, each.flags.c_contiguous) for each in (result, found))
                # Where only CuPy's result is contiguous, the stand-in is merely stricter.
                assert ours[:2] == theirs[:2] and ours[2] <= theirs[2], f"the stand-in gives {ours}, and CuPy {theirs}"
        except Exception as error:
            site = next(
                frame
                for frame in traceback.extract_stack()[::-1]
                if "emulation" not in frame.filename or frame.name == "every_call"
            )
            self.differences.add(f"{site.filename}:{site.lineno}: {function}: {error!r:.300}")


def every_call(mp, xp, X):
    def decoder(**options):
        return mp.PhaseDecoder(**{"backend": "cuda", "n_balls": 6} | options)

    holes = np.where(np.arange(len(X))[:, None] == 77, np.nan, X)
    for rows, options in ((X, {}), (xp.asarray(holes), {"lags": 1, "min_duration": 90, "warm_start": True})):
        model = decoder(**options).fit(rows, lengths=[300, len(X) - 300]).fit(rows)
        for call in (model.predict, model.predict_proba, model.predict_online, model.score, model.stream().update):
            call(rows)
        _ = model.labels_, model.probabilities_, model.segments_, model.transition_matrix_, model.emission_matrix()
        model.forecast(2), pickle.dumps(model)
        with tempfile.TemporaryDirectory() as folder:
            model.save(f"{folder}/model.npz")
        mp.walk_forward(rows, decoder(), window=600, step=200)
    _ = decoder(refine=False, lags=1, min_duration=90).fit(xp.asarray(holes)).probabilities_
    decoder(n_phases="auto").fit(xp.asarray(X.astype(np.float32)).T.copy().T)
    decoder(penalty=1e9).fit(np.ones((99, 2))).emission_matrix()
    mp.phase_test(X[:300], lags=1, n_permutations=2, backend="cuda")
    mp.hfs(mp.excursions(xp.asarray(X[:, 0])))


def main():
    replay = Replay(deviceless.install())
    import mphase_gpu as mp
    from mphase_gpu.method.hardware.choice import get_backend

    from . import emulated_gpu

    X, report = mp.datasets.make("case2")[0][:900], {}
    warnings.simplefilter("ignore")
    with emulated_gpu(seed=0) as xp, mock.patch.object(Ledger, "observe", replay):
        get_backend("cuda")
        _ = mp.PhaseDecoder(backend="cuda", n_balls=6).fit(X).probabilities_
        report["first fit"] = {"compiled": len(deviceless.compile_seconds), "seconds": sum(deviceless.compile_seconds)}
        assert not mp.decode_many({"a": X, "b": X[:700]}, mp.PhaseDecoder(3, backend="cuda", n_balls=6)).errors
        every_call(mp, xp, X)
    report |= {"launches": deviceless.calls["launch"], "differences": sorted(replay.differences)}
    print(json.dumps(report, indent=1), flush=True)
    os._exit(0)  # at a normal exit, CuPy's destructors would call the driver's stand-in after it is gone


if __name__ == "__main__":
    main()
