"""Coordinates that suit a sample of each member's rows."""

from __future__ import annotations

import numpy as np

from ..algebra import diagonal, principal_axes, times, turned, whitening
from ..groups import Ragged
from ..records import Axes, Orthogonal
from ..requests import Decorrelate, Orthogonalize, RobustAxes


def robust_axes(request: RobustAxes) -> Axes:
    sample = request.sample.stack()
    _, n_dims, n_rows = sample.shape
    center = np.partition(sample, n_rows // 2)[:, :, n_rows // 2].astype(np.float64)
    sample = sample.astype(np.float64)
    centered = sample - center[:, :, None]
    white, principal, rank = whitening(np.abs(centered).mean(axis=2)[:, :, None] ** 2 * np.eye(n_dims))
    for step in range(3):
        squared = np.square(white @ centered if n_dims > 1 else white * centered).sum(axis=1)
        # The upper quartile, unlike the median, survives data whose rows are mostly one value.
        quartile = np.partition(squared, 3 * n_rows // 4)[:, 3 * n_rows // 4]
        typical = np.maximum(quartile, 0.05 * np.minimum(squared, 25 * rank[:, None]).mean(axis=1))
        reach = np.maximum(typical, 1e-12) * (1 + request.softness / (1.4 * rank))
        if step < 2:
            weights = 1 / (reach[:, None] + squared)
            weights /= weights.sum(axis=1, keepdims=True)
            center = times(sample, weights)
            centered = sample - center[:, :, None]
            white, principal, rank = whitening((centered * weights[:, None]) @ turned(centered))
    axes = np.concatenate([white, principal[:, : request.n_leading]], axis=1) / np.sqrt(reach)[:, None, None]
    return Axes(center.astype(np.float32), axes.astype(np.float32))


def features_of(points: np.ndarray, center: np.ndarray, axes: np.ndarray, products: np.ndarray) -> np.ndarray:
    """(members, F, M): ``Features`` of (members, D, M) points."""
    n_axes = axes.shape[1]
    members = np.arange(len(points))
    features = np.ones((len(points), 2 + n_axes + products.shape[1], points.shape[2]), np.float32)
    coordinates = axes @ (points - center[:, :, None])
    features[:, 1] = 1 / np.sqrt(1 + np.square(coordinates[:, : points.shape[1]]).sum(axis=1))
    np.multiply(coordinates, features[:, 1:2], out=features[:, 2 : 2 + n_axes])
    is_shared = (products == products[0]).all(axis=(0, 2)).tolist()
    for at, (left, right) in enumerate(products[0].tolist()):
        factors = (features[:, left], features[:, right]) if is_shared[at] else features[members, products[:, at].T]
        np.multiply(factors[0], factors[1], out=features[:, 2 + n_axes + at])
    return features


def orthogonalize(request: Orthogonalize) -> Orthogonal:
    features = features_of(request.sample.stack(), request.center, request.axes, request.products).astype(np.float64)
    gram = features @ turned(features) / features.shape[2]
    identity = np.eye(gram.shape[1])
    orthonormal = np.broadcast_to(identity[:1], (len(gram), 1, len(identity)))
    effects, group = [orthonormal], request.group.values
    for number in range(1, group[-1] + 1):
        lines = request.lines.values[group == number]
        residual = identity[lines] - gram[:, lines] @ turned(orthonormal) @ orthonormal
        covariance = residual @ gram @ turned(residual)
        variance = diagonal(covariance)
        scale = (variance > 1e-5 * diagonal(gram)[:, lines] + 1e-14) / np.sqrt(np.maximum(variance, 1e-30))
        effects.append(residual * scale[:, :, None])
        directions = turned(principal_axes(covariance * scale[:, :, None] * scale[:, None])[1]) @ effects[-1]
        orthonormal = np.concatenate([orthonormal, directions], axis=1)
    to_effects = np.concatenate(effects, axis=1)
    return Orthogonal(to_effects, Ragged.of_stack((to_effects @ features).astype(np.float32)))


def decorrelate(request: Decorrelate) -> np.ndarray:
    lines = request.lines.stack()
    values, vectors = np.linalg.eigh((lines @ turned(lines)).astype(np.float64) / lines.shape[2])
    return (vectors / np.sqrt(np.maximum(values, 0) + request.ridge)[:, None]) @ turned(vectors)
