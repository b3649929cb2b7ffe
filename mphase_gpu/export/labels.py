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
def _write_shares(
    shares: np.ndarray, first_digits: np.ndarray, last_digits: np.ndarray, words: Out, lengths: Out
) -> None:
    """The text of each of the flat ``shares`` as one word, and its length. NaN is blank."""
    for at in range(len(shares)):
        words[at] = lengths[at] = 0
        if shares[at] >= 0:
            millionths = np.uint64(np.int64(np.rint(min(shares[at], 1.0) * 1e6)))
            thousandths = millionths // np.uint64(1000)
            rest = millionths - np.uint64(1000) * thousandths
            first = thousandths + np.uint64(1001 * (rest == 0))
            word = first_digits[first, 0] + last_digits[rest, 0]
            lengths[at] = max(first_digits[first, 1], last_digits[rest, 1])
            words[at] = word


@Loop
def _write_lines(
    places: np.ndarray,
    times: np.ndarray,
    width: int,
    phases: np.ndarray,
    phase_words: np.ndarray,
    share_words: np.ndarray,
    share_lengths: np.ndarray,
    text: Out,
) -> int:
    """Each cell is written a word at a time, and the next overwrites what is too much. Returns the text's length.

    ``times`` is (times, words), and the shares are (phases, rows). ``phase_words`` is ``_with_lengths``.
    """
    end = 0
    for row in range(len(places)):
        time, phase_word = times[np.uint64(places[row])], phase_words[np.uint64(phases[row] + 1)]
        for word in range(len(time)):
            text[np.uint64(end + 8 * word)]["bytes"] = time[word]
        end += width
        text[np.uint64(end)]["bytes"] = phase_word[0]
        end += phase_word[1]
        for phase in range(len(share_words)):
            length = share_lengths[phase, row]
            text[np.uint64(end)]["bytes"] = _COMMA
            text[np.uint64(end + 1)]["bytes"] = share_words[phase, row]
            end += 1 + length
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
    words, lengths = np.empty(probabilities.size, np.int64), np.empty(probabilities.size, np.uint8)
    _write_shares(
        probabilities.astype(np.float64, copy=False).ravel(), *map(_with_lengths, share_digits()), words, lengths
    )
    length = _write_lines(
        places,
        _in_words(times).view(np.int64).reshape(len(times), -1),
        len(times[0]),
        phases.astype(np.int16, copy=False),
        _with_lengths(phase_words),
        words.reshape(probabilities.shape),
        lengths.reshape(probabilities.shape),
        np.ndarray(len(text) - len(header) - 7, _WORD, text.data, len(header), strides=1),
    )
    return text[: len(header) + length].data
