"""One run of the command: from inputs to stocks, and from stocks to whichever workers there are."""

from __future__ import annotations

import errno
import os
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

from .. import datasets
from ..backends.host import core_count, limit_threads
from ..decoder import PhaseDecoder
from ..market._preparation import SUFFIXES, Recipe, stem
from .cluster import as_finished, gpu_count, local_client
from .folder import RUN_FILES, Folder, folder_names
from .overview import write_overview
from .stocks import Job, Outcome, Stock, decode_stocks, failure

MOST_PAGES = 20
_STOCKS_PER_GPU_TASK = 16
_WORTH_A_CLUSTER = 15  # estimated seconds of work


def list_files(inputs: Sequence[Path], out: Path | None = None) -> list[Path]:
    files = []
    for given in inputs:
        path = Path(os.path.abspath(given))
        if not path.exists():
            raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(given))
        found = [path]
        if path.is_dir():
            found = [each for each in sorted(path.iterdir()) if each.suffix.lower() in SUFFIXES and not each.is_dir()]
            ours = RUN_FILES if out and path.resolve() == out.resolve() else ()
            if not (
                found := [each for each in found if not each.name.startswith((".", "~$")) and each.name not in ours]
            ):
                raise ValueError(f"{given} holds no file ending in {', '.join(SUFFIXES)}. Subfolders are not searched.")
        files += found
    return list(dict.fromkeys(files))


def _stocks(files: list[Path], joint: bool, symbol: str | None) -> list[Stock]:
    if joint:
        return [Stock(f"{len(files)} files jointly" if len(files) > 1 else stem(files[0]), "joint", tuple(files))]
    names = [symbol if symbol and len(files) == 1 else stem(path) for path in files]
    folders = folder_names(names, list(map(str, files)))
    clash = {name for name in names if names.count(name) > 1}
    shown = [folder if name in clash else name for name, folder in zip(names, folders, strict=True)]
    return [Stock(name, folder, (path,), symbol) for name, folder, path in zip(shown, folders, files, strict=True)]


def _split(outcome: Outcome, only_file: bool) -> list[Stock]:
    """No plain name holds a "+", so a file's symbols cannot collide with other files."""
    stock, symbols = outcome.stock, outcome.symbols
    name, folder = ("", "") if only_file else (f"{stock.name}+", f"{stock.folder}+")
    own = zip(symbols, folder_names(symbols, symbols), strict=True)
    return [Stock(name + symbol, folder + safe, stock.paths, symbol) for symbol, safe in own]


def _decode_all(stocks: list[Stock], job: Job) -> list[Outcome]:
    return list(decode_stocks(stocks, job))


def _compile_once(backend: str) -> None:
    """Fill the kernels' cache here, where it is announced, so that the workers do not each compile."""
    PhaseDecoder(backend=backend).fit(datasets.make("case2")[0])


class _Workers:
    """This process for a small job or one GPU; else a cluster, which starts when it is first needed."""

    def __init__(self, stack: ExitStack, backend: str, count: int | None, scheduler: str | None) -> None:
        self._stack, self._asked = stack, count
        self._gpus = 0 if scheduler else gpu_count(backend)
        self._count = min(count or self._gpus, self._gpus) if self._gpus else count or core_count()
        self._group = _STOCKS_PER_GPU_TASK if self._gpus or backend == "cuda" else 1
        self.client: Any = None
        if scheduler:
            from distributed import Client

            try:
                self.client = stack.enter_context(Client(scheduler, timeout=15, set_as_default=False))
            except OSError as error:
                raise ConnectionError(f"No Dask scheduler answers at {scheduler}.") from error

    def decode(self, stocks: list[Stock], job: Job) -> Generator[Outcome, None, None]:
        sizes = sum(path.stat().st_size for path in {path for stock in stocks for path in stock.paths if path.exists()})
        seconds = sizes / 2e7 + len(stocks) * (2 if job.pages else 0.1)
        if not self.client and min(self._count, len(stocks)) > 1 and (self._asked or seconds > _WORTH_A_CLUSTER):
            self.client = self._stack.enter_context(local_client(min(self._count, len(stocks)), bool(self._gpus)))
            if not self._gpus:
                _compile_once(job.model.backend)
        if not self.client:
            with limit_threads(self._asked or 0):
                yield from decode_stocks(stocks, job)
            return
        # Each task reads its file anew, so the symbols of one file go in few tasks.
        most = max(len(list(same)) for _, same in groupby(stocks, lambda stock: stock.paths))
        size = max(self._group, -(-most // (4 * max(len(self.client.nthreads()), 1))))
        groups = (stocks[first : first + size] for first in range(0, len(stocks), size))
        with closing(as_finished(self.client, _decode_all, groups, job)) as results:
            for group, result in results:
                yield from ([failure(stock, result) for stock in group] if isinstance(result, Exception) else result)


def run(
    inputs: Sequence[Path], out: Path, recipe: Recipe, model: PhaseDecoder, *, symbol: str | None, pages: bool | None,
    overwrite: bool, workers: int | None, scheduler: str | None, progress: Callable[[int, int], None],
) -> list[dict[str, Any]]:  # fmt: skip
    """Decode every input into ``out``. Returns a record for each stock of this run, with its status."""
    model._settings()
    files = list_files(inputs, out)
    # Backends agree, so a run may be resumed on another.
    settings = recipe.to_dict() | {name: value for name, value in model.get_params().items() if name != "backend"}
    folder = Folder(Path(os.path.abspath(out)), settings, overwrite)
    outcomes: list[Outcome] = []
    with folder.opened(), ExitStack() as stack:
        pool, waiting = (
            _Workers(stack, model.backend, workers, scheduler),
            _stocks(files, recipe.joint, symbol),
        )
        job = Job(folder, recipe, model, False)
        while waiting:
            stocks, waiting, total = waiting, [], len(outcomes) + len(waiting)
            job = replace(job, pages=total <= MOST_PAGES if pages is None else pages)
            progress(len(outcomes), total)
            for outcome in stack.enter_context(closing(pool.decode(stocks, job))):
                if outcome.symbols:
                    waiting += _split(outcome, len(files) == 1)
                    total -= 1
                else:
                    outcomes.append(outcome)
                progress(len(outcomes), total + len(waiting))

        outcomes.sort(key=lambda outcome: outcome.stock.folder)
        failed = [outcome for outcome in outcomes if outcome.error]
        threads = 1 if scheduler else min(workers or core_count(), core_count())
        if pool.client:
            ((_, result),) = as_finished(pool.client, write_overview, [folder], failed, threads)
            if isinstance(result, Exception):
                raise result
        else:
            result = write_overview(folder, failed, threads)
        for warning in result:
            warnings.warn(warning, stacklevel=1)
    return [_describe(folder, outcome) for outcome in outcomes]


def _describe(folder: Folder, outcome: Outcome) -> dict[str, Any]:
    stock = outcome.stock
    described: dict[str, Any] = {"name": stock.name, "status": outcome.status, "error": outcome.error}
    if record := not outcome.error and folder.record(stock.folder):
        described |= {"folder": stock.folder, **record["summary"], "files": list(record["files"])}
        described |= {part: record[part] for part in ("findings", "notes", "warnings")}
    return described
