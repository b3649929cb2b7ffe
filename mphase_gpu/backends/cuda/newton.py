"""Driving kernels/newton.cu."""

from __future__ import annotations

import numpy as np

from ..algebra import contrasts
from ..groups import ForAll, Ragged, replaced
from ..records import Posterior, Stepped
from ..requests import Newton, Spread
from ..sampling import Sample
from .batch import Batch, Device
from .samples import spread
from .wide import by_the_host

MOST_PARAMETERS = 256  # for Cholesky's method in one block


def _curvature(device: Device, batch: Batch, request: Newton) -> Ragged:
    """The curvature of the members in which it is stale."""
    n_phases, n_parameters, is_stale = request.log_fitted.height, request.parameters.shape[1], request.is_stale
    curvature = batch.empty(is_stale * n_parameters, n_parameters, np.float64)
    size = request.sample.size
    job = {
        "log_fitted": request.log_fitted,
        "balls": request.balls,
        "n_phases": n_phases,
        "n_rows": request.log_fitted.widths,
        "contrasts": ForAll(contrasts(n_phases)),
        **request.sample._asdict(),
        "effects": request.effects,
        "n_effects": request.effects.height,
        "scale": request.scale,
        "terms": batch.empty(is_stale * size, n_phases**2 + n_phases - 1),
        "curvature": curvature,
    }
    batch.launch(device.newton, "weigh_sample", threads=is_stale * size, **job)
    batch.launch(device.newton, "sum_curvature", blocks=is_stale * n_parameters, **job)
    return curvature


def _on_the_sample(device: Device, request: Newton) -> Newton:
    """The same request, with no rows but the sampled ones."""
    log_fitted, balls = (spread(device, Spread(each, request.sample)) for each in (request.log_fitted, request.balls))
    return request._replace(log_fitted=log_fitted, balls=balls, sample=Sample(balls.widths, request.sample.size))


def newton(device: Device, request: Newton) -> Stepped:
    count, n_parameters = request.parameters.shape
    is_stale = request.is_stale
    before = request.posterior
    if n_parameters > MOST_PARAMETERS:
        return by_the_host(device, _on_the_sample(device, request))
    batch = Batch(device, count)
    covariance = before.covariance
    curvature = None
    scratch = None
    if is_stale.any():
        fresh = batch.empty(is_stale * n_parameters, n_parameters, np.float64)
        covariance = replaced(covariance, is_stale, fresh[is_stale])
        curvature = _curvature(device, batch, request)
        scratch = batch.empty(is_stale * 2 * (n_parameters + 2) ** 2, 0, np.float64)
    prior = batch.result(n_parameters)
    occam = batch.result()
    move = batch.result(n_parameters)
    batch.launch(
        device.newton,
        "newton",
        blocks=1,
        parameters=request.parameters,
        gradient=request.gradient,
        prior=before.prior,
        occam=before.occam,
        n_parameters=n_parameters,
        is_stale=is_stale,
        curvature=curvature,
        is_kept=request.is_kept,
        group=request.group,
        n_effects=request.effects.height,
        own_bar=request.bars.own,
        group_bar=request.bars.group,
        least_signal=request.bars.least_signal,
        widest_prior=request.bars.widest_prior,
        scratch=scratch,
        covariance=covariance,
        new_prior=prior,
        new_occam=occam,
        move=move,
    )
    batch.run()
    return Stepped(Posterior(prior.value, covariance, occam.value), move.value)
