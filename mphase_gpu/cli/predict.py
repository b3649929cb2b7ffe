"""``mphase predict``."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from ..support.startup import lasting_imports
from . import options as flag
from .terminal import plain_errors, say


def predict(
    model: Annotated[Path, typer.Argument(help="A model.npz, or a stock of an output folder, as DIR/NAME.")],
    files: Annotated[list[Path], typer.Argument(help="New rows; several files for a joint model.", metavar="FILE...")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The CSV to write, in place of standard output.")
    ] = None,
    online: Annotated[
        bool, typer.Option("--online", "--causal", help="Use no row later than the one labelled.")
    ] = False,
    resume: Annotated[
        bool | None,
        typer.Option(
            help="Go on from the last fitted row. By default, if the rows begin just after it.", show_default=False
        ),
    ] = None,
    symbol: flag.Symbol = None,
    timezone: flag.Timezone = None,
    names: flag.Names = None,
    date: flag.Date = None,
    date_order: flag.DateOrder = None,
    decimal: flag.Decimal = None,
    encoding: flag.Encoding = None,
    backend: flag.Backend = "auto",
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
) -> None:
    """Label new rows with a saved model, prepared as its own rows were."""
    with plain_errors(as_json):
        with lasting_imports():
            from ..export.labels import labels_csv
            from ..export.ownership import set_aside
            from ..export.tables import as_values, time_texts
            from ..panel.clock import Clock
            from ..reading.options import ReadOptions
            from ..runs.commands import model_at
            from ..runs.predicting import is_prediction, label_files
            from ..support.files import atomic_write

        if out and out.is_dir():
            raise IsADirectoryError(f"{out} is a folder. Give --out a file.")
        if out and out.exists() and not overwrite:
            raise FileExistsError(f"{out} exists. Choose another --out, or add --overwrite.")
        fitted = model_at(model).set_params(backend=backend)
        reading = ReadOptions(names, date, date_order, decimal, encoding, timezone)
        labels, probabilities, notes = label_files(fitted, files, symbol, reading, online, resume)
        times = time_texts(Clock.of(labels.index))
        table = labels_csv(times, labels.to_numpy(), probabilities.to_numpy().T)
        if out:
            if os.path.lexists(out) and not is_prediction(out):
                say(f"Warning: {set_aside(out, out.parent)}", err=True)
            with atomic_write(out) as file:
                file.write(table)
    if as_json:
        result = {"rows": len(labels), "online": online, "last_phase": int(labels.iloc[-1]), "notes": notes}
        if not out:
            result |= {"time": as_values(times), "phase": labels.tolist()}
            result["probabilities"] = json.loads(probabilities.to_json(orient="values", double_precision=6))
        typer.echo(json.dumps(result))
        return
    for note in notes:
        say(f"Note: {note}", err=True)
    if out:
        say(f"Wrote {len(labels):,} labels to {out}. The last row is in phase {labels.iloc[-1]}.")
    else:
        typer.echo(bytes(table), nl=False)
