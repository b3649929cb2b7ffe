"""A default fit, taken apart into the kinds of request that it makes of its backend."""

from collections import defaultdict
from unittest import mock

import mphase_gpu as mp

HEAVIEST = ("GrowBalls", "Segment", "Assign", "BallEvidence", "Regress", "Smooth")


def stages(backend, X):
    """For each kind: a call that serves those requests again, and how many they are."""
    asked, serve = defaultdict(list), type(backend).serve

    def noting(self, requests):
        asked[type(requests[0]).__name__].append(requests)
        return serve(self, requests)

    with mock.patch.object(type(backend), "serve", noting):
        mp.PhaseDecoder(backend=backend.name).fit(X)
    return {kind: (lambda calls=calls: list(map(backend.serve, calls)), len(calls)) for kind, calls in asked.items()}
