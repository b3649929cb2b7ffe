"""Format version 4: the name under which each part of a fit is saved. docs/formats.md describes the entries.

The strings here are the format, and the classes and attributes beside them are free to change. To change a
string or its meaning, raise VERSION and add a step to ``upgrades.models``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.records import Bulk, Chain, Segmentation
from ...method.fit import Fit
from ...method.paper.balls import Balls
from ...method.refinement.basis import Basis
from ...method.refinement.dynamics import Dynamics
from ...method.refinement.evidence import Evidence
from ...method.refinement.model import Model
from ...method.rows.embedding import Scaler
from ...method.rows.imputing import Imputer
from ..frames import to_host

VERSION = 4
Entries = dict[str, Any]


class Section:
    """A class, and for each of its attributes the entry or the section that holds it."""

    def __init__(self, kind: type, **parts: str | Section) -> None:
        self._kind, self._parts = kind, parts

    def write(self, value: Any) -> Entries:
        entries: Entries = {}
        for attribute, part in self._parts.items() if value is not None else ():
            held = getattr(value, attribute)
            entries |= {part: _plain(held)} if isinstance(part, str) else part.write(held)
        return entries

    def read(self, entries: Entries) -> Any:
        """Read a section. One that was not written is None, and one that is incomplete raises KeyError."""
        if not self.is_in(entries):
            return None
        parts = self._parts.items()
        return self._kind(
            **{name: entries[part] if isinstance(part, str) else part.read(entries) for name, part in parts}
        )

    def is_in(self, entries: Entries) -> bool:
        return any(part in entries if isinstance(part, str) else part.is_in(entries) for part in self._parts.values())


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else to_host(value)


SCALER = Section(Scaler, mean="scaling.mean", weight="scaling.weight")
IMPUTER = Section(Imputer, mean="blanks.mean", spread="blanks.spread", precision="blanks.precision")
MODEL = Section(
    Model,
    evidence=Section(
        Evidence,
        basis=Section(Basis, center="basis.center", axes="basis.axes", products="basis.products"),
        balls=Section(Balls, centers="evidence.centers", radii="evidence.radii"),
        dynamics=Section(
            Dynamics,
            to_innovation="dynamics.to_innovation",
            given_past="dynamics.given_past",
            alone="dynamics.alone",
            log_volume="dynamics.log_volume",
            freedom="dynamics.freedom",
        ),
        weights="evidence.weights",
        ball_ratios="evidence.ball_ratios",
        ball_weight="evidence.ball_weight",
        temper="evidence.temper",
        bulk=Section(Bulk, edge="bulk.edge", whitenings="bulk.whitenings", tail_index="bulk.tail_index"),
    ),
    chain=Section(Chain, transition="chain.transition", initial="chain.initial"),
)
FIT = Section(
    Fit,
    scaler=SCALER,
    lags="lags",
    balls=Section(Balls, centers="balls.centers", radii="balls.radii"),
    ball_weights="balls.weights",
    min_run="hfs.min_run",
    stretches=Section(
        Segmentation,
        loss="hfs.loss",
        gap_threshold="hfs.gap_threshold",
        run_threshold="hfs.run_threshold",
        dense_rows="hfs.dense_rows",
        dense_events="hfs.dense_events",
        events="hfs.events",
        ball="hfs.ball",
        start="hfs.start",
        stop="hfs.stop",
    ),
    usable="rows.usable",
    bounds="rows.bounds",
    labels="rows.labels",
    probabilities="rows.probabilities",
    model=MODEL,
    n_phases="n_phases",
    converged="converged",
    scores="scores",
    recent="rows.recent",
    sample="rows.sample",
)
