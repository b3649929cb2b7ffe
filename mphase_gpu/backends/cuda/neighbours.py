"""The balls of one series by cuML: k-means moves the centres, and a neighbour search finds their rows."""

from __future__ import annotations

from concurrent.futures import Future

import numpy as np

from ..groups import Ragged
from ..records import Array
from ..requests import GrowBalls
from .batch import Batch, Device
from .devices import on_cuml_thread
from .memory import in_groups


def select_radii(
    device: Device, batch: Batch, points: Ragged, centers: Ragged, size: np.ndarray, neighbours: Ragged | None
) -> np.ndarray:
    """(members, balls, D + 1): each centre, and then its squared radius. Runs the batch."""
    radii = batch.result(centers.height, points.height + 1, dtype=np.float32)
    job = {"points": points, "n_dims": points.height, "n_rows": points.widths, "centers": centers, "size": size}
    job |= {"neighbours": neighbours, "n_neighbours": (neighbours or points).widths}
    batch.launch(device.balls, "select_radius", blocks=centers.height, **job, found=radii)
    batch.run()
    return radii.value


def by_row(device: Device, points: Ragged) -> Array:
    """One member as (N, D), which cuML takes."""
    rows = device.xp.empty((int(points.widths[0]), points.height), np.float32)
    batch = Batch(device, 1)
    batch.launch(
        device.rows, "transpose", threads=rows.size, lines=points, n_lines=points.height, n_rows=len(rows), rows=rows
    )
    batch.run()
    return rows


def move_centers(device: Device, request: GrowBalls) -> Future[Array]:
    """Start cuML's k-means on a group of one. The caller goes on with other work meanwhile."""
    from cuml.cluster import KMeans

    seeds = device.xp.asarray(np.array(request.seeds[0], np.float32))
    sample = by_row(device, request.sample)
    # tol is absolute, so it is set too low to end the steps early.
    options = {"n_init": 1, "max_iter": int(request.steps[0]), "tol": 1e-12, "random_state": 0, "output_type": "cupy"}

    def moved() -> Array:
        return (
            KMeans(n_clusters=len(seeds), init=seeds, **options).fit(sample).cluster_centers_
            if request.steps[0]
            else seeds
        )

    return on_cuml_thread(device.xp, moved)


def radii_by_cuml(device: Device, request: GrowBalls, moving: Future[Array]) -> np.ndarray:
    """The centres and radii of a group of one, laid out as ``select_radii`` gives them."""
    from cuml.neighbors import NearestNeighbors

    xp = device.xp
    points = request.points
    size = int(request.size[0])
    n_rows = int(points.widths[0])
    rows = by_row(device, points)
    centers = xp.ascontiguousarray(moving.result())
    # cuML ranks by expanded distances, which may swap rows near the edge. So it is asked for a few
    # more, and the radius is chosen among them in the arithmetic that decides membership.
    asked = min(n_rows, size + 32 + size // 100)
    index = on_cuml_thread(
        xp, lambda: NearestNeighbors(n_neighbors=asked, algorithm="brute", output_type="cupy").fit(rows)
    ).result()

    def measure(first: int, last: int) -> np.ndarray:
        some = centers[first:last]
        neighbours = xp.ascontiguousarray(
            on_cuml_thread(xp, lambda: index.kneighbors(some, return_distance=False)).result()
        )
        return select_radii(device, Batch(device, 1), points, Ragged.of([some]), request.size, Ragged.of([neighbours]))

    return np.concatenate(
        in_groups(xp, "the neighbour search", np.full(len(centers), 8 * n_rows + 44 * asked), measure), axis=1
    )
