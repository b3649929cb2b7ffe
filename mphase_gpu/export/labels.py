"""The text of labels.csv, which is most of an export's bytes."""

from __future__ import annotations

import numpy as np

from ..panel.clock import Clock
from ..panel.loops import Loop, Out, runs_compiled
from ..panel.panel import Panel
from .tables import plain_csv, share_digits, time_texts

_WORD = np.dtype([("bytes", np.int64)])  # a record, since only that may lie at any address
_COMMA, _NEWLINE = np.array([b",", b"\n"], "S8").view(np.int64)
_KEPT_CLOCKS = 3
_last_texts: list[tuple[tuple[str, bool], np.ndarray, np.ndarray]] = []


def label_times(clock: Clock, is_intraday: bool) -> np.ndarray:
    """``time_texts``, of which the last few are kept, since stock after stock has the same times."""
    kind, ticks = (clock.zone, is_intraday), np.asarray(clock.ticks)
    known = list(_last_texts)
    found = next((each for each in known if each[0] == kind and np.array_equal(each[1], ticks)), None)
    found = found or (kind, ticks, _in_words(time_texts(clock, is_intraday)))
    _last_texts[:] = [found, *(each for each in known if each is not found)][:_KEPT_CLOCKS]
    return found[2]


def times_of(rows: Panel, is_intraday: bool) -> tuple[np.ndarray, np.ndarray]:
    """Texts, and each row's place among them. They are the whole clock's, unless its other times change their form."""
    clock = rows.clock
    if clock.has_whole_minutes and (is_intraday or not clock.whole_minutes.any()):
        return label_times(clock, is_intraday), rows.places
    return label_times(Clock(rows.ticks, clock.zone), is_intraday), np.arange(rows.layout.n_rows)


def _in_words(texts: np.ndarray) -> np.ndarray:
    """Padded to a multiple of eight bytes."""
    return texts.astype(f"S{-(-texts.itemsize // 8) * 8}", copy=False) if texts.dtype.kind == "S" else texts


def _with_lengths(words: np.ndarray) -> np.ndarray:
    """(words, 2): each as a number, and its length up to the last byte that is not zero."""
    return np.stack([words.view(np.int64), np.strings.str_len(words.view("S8"))], axis=1)


@Loop
def _write_lines(
    places: np.ndarray,
    times: np.ndarray,
    width: int,
    phases: np.ndarray,
    phase_words: np.ndarray,
    shares: np.ndarray,
    first_digits: np.ndarray,
    last_digits: np.ndarray,
    text: Out,
) -> int:
    """Each cell is written a word at a time, and the next overwrites what is too much. Returns the text's length.

    ``times`` is (times, words). The other tables have a word and its length in each line.
    """
    end = 0
    for row in range(len(places)):
        for word in range(times.shape[1]):
            text[np.uint64(end + 8 * word)]["bytes"] = times[np.uint64(places[row]), word]
        end += width
        text[np.uint64(end)]["bytes"] = phase_words[np.uint64(phases[row] + 1), 0]
        end += phase_words[np.uint64(phases[row] + 1), 1]
        for phase in range(len(shares)):
            text[np.uint64(end)]["bytes"] = _COMMA
            end += 1
            if shares[phase, row] >= 0:  # and not NaN
                millionths = np.uint64(np.int64(np.rint(min(shares[phase, row], 1.0) * 1e6)))
                thousandths = millionths // np.uint64(1000)
                rest = millionths - np.uint64(1000) * thousandths
                first = thousandths + np.uint64(1001 * (rest == 0))
                text[np.uint64(end)]["bytes"] = first_digits[first, 0] + last_digits[rest, 0]
                end += max(first_digits[first, 1], last_digits[rest, 1])
        text[np.uint64(end)]["bytes"] = _NEWLINE
        end += 1
    return end


def labels_csv(
    times: np.ndarray, phases: np.ndarray, probabilities: np.ndarray, places: np.ndarray | None = None
) -> memoryview:
    """``times`` are ``time_texts``, one for each row unless there are ``places``. The rest is (phases, rows)."""
    places = np.arange(len(phases)) if places is None else places
    shares = {f"probability_{phase}": values for phase, values in enumerate(probabilities)}
    if times.dtype.kind != "S" or not len(phases) or not runs_compiled(probabilities):
        return memoryview(plain_csv({"time": times[places], "phase": phases, **shares}))
    header = ",".join(["time", "phase", *shares]).encode() + b"\n"
    phase_words = np.array([f",{phase}" for phase in range(-1, int(phases.max()) + 1)], "S8")
    text = np.empty(len(header) + len(phases) * (times.itemsize + 9 * (len(shares) + 1)) + 16, np.uint8)
    text[: len(header)] = np.frombuffer(header, np.uint8)
    length = _write_lines(
        places,
        _in_words(times).view(np.int64).reshape(len(times), -1),
        len(times[0]),
        phases.astype(np.int16, copy=False),
        _with_lengths(phase_words),
        probabilities.astype(np.float64, copy=False),
        *map(_with_lengths, share_digits()),
        np.ndarray(len(text) - len(header) - 7, _WORD, text.data, len(header), strides=1),
    )
    return text[: len(header) + length].data
