"""A default fit, taken apart into the kinds of request that it makes of its backend."""

from collections import defaultdict
from unittest import mock

import mphase_gpu as mp

HEAVIEST = ("GrowBalls", "Segment", "Assign", "BallEvidence", "Regress", "Smooth")


def stages(backend, X):
    """For each kind: a call that serves those requests again, and how many they are."""
    asked, serve = defaultdict(list), type(backend).run

    def noting(self, request):
        asked[type(request).__name__].append(request)
        return serve(self, request)

    with mock.patch.object(type(backend), "run", noting):
        mp.PhaseDecoder(backend=backend.name).fit(X)
    return {kind: (lambda calls=calls: list(map(backend.run, calls)), len(calls)) for kind, calls in asked.items()}
