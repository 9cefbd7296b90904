"""Captures from users' files: the arrays chosen, the bits labelled, and the two lined up."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from neuralpolar.checks import InputError, whole_number
from neuralpolar.files import PathLike
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.recordings.alignment import find_delays
from neuralpolar.recordings.capture import Capture, check_finite, fingerprint, spans
from neuralpolar.recordings.constellations import label

SENT, RECEIVED = ("x", "tx", "sent"), ("y", "rx", "received")


def load_capture(
    path: PathLike,
    split: Sequence[float] = (0.6, 0.2, 0.2),
    *,
    x_path: PathLike | None = None,
    key: Any = None,
    x: Any = None,
    y: Any = None,
    dtype: str | None = None,
    x_dtype: str | None = None,
    delay: Any = 0,
    samples_per_symbol: int | None = None,
    bits_per_symbol: int | None = None,
) -> Capture:
    """configs/channel/capture.yaml explains the arguments."""
    are_apart = x_path is not None
    with open_arrays(path, "capture", dtype) as file:
        received = file.choose("y", y, key, RECEIVED, are_apart, True).whole()
        if x_path is None:
            sent = file.choose("x", x, key, SENT, False, True).whole()
    if x_path is not None:
        with open_arrays(x_path, "capture", x_dtype) as file:
            sent = file.choose("x", x, None, SENT, True, True).whole()
    try:
        return _lined_up(sent, received, split, delay, samples_per_symbol, bits_per_symbol)
    except InputError as error:
        raise InputError(f"capture {path}: {error}") from None


def _lined_up(
    sent: np.ndarray, y: np.ndarray, split: Sequence[float], delay: Any, samples: Any, group: Any
) -> Capture:
    for name, array in ("x", sent), ("y", y):
        if array.ndim > 2 or not array.size:
            raise InputError(f"{name} has shape {list(array.shape)}; expected [T] or [T, columns]")
    check_finite(y)
    labelled = label(sent)
    bits, samples = _by_symbol(labelled.bits, len(y), samples, group)
    found = []
    if delay == "auto":
        training = bits[: max(1, spans(split, len(bits))[0][1])]
        found = find_delays(training, y, samples)
        delay = found[-1] if found else 0
        if not found:
            if len(y) != len(bits) * samples:
                raise InputError(
                    f"x has {len(bits)} rows and y has {len(y)}, and y follows x at no delay; give "
                    "both one row a symbol, or set delay, samples_per_symbol or bits_per_symbol"
                )
            warnings.warn(
                "y follows x at no delay, so it may carry no information on x; check the choice "
                "of variables and columns",
                stacklevel=2,
            )
    delay = whole_number("delay", delay, 1 - len(bits) * samples, len(y) - 1)

    first = max(0, -(delay // samples))
    start = delay + first * samples
    count = min(len(bits) - first, (len(y) - start) // samples)
    outputs = y[start : start + count * samples]
    capture = Capture(
        bits[first : first + count], outputs.reshape(count, -1) if samples > 1 else outputs, split
    )
    capture.fingerprint = fingerprint(y)
    capture.reading = {
        "symbols": count,
        "bits_per_symbol": bits.shape[1],
        "samples_per_symbol": samples,
        "delay": delay,
        "equally_good_delays": found[:-1],
        "points": None
        if labelled.points is None
        else [[p.real, p.imag] for p in labelled.points.tolist()],
    }
    return capture


def _by_symbol(bits: np.ndarray, outputs: int, samples: Any, group: Any) -> tuple[np.ndarray, int]:
    """The bits with one row a symbol, and the samples in one. Unless given, the lengths tell."""
    if group is None:
        is_flat = bits.shape[1] == 1 and samples is None
        group = max(1, round(len(bits) / outputs)) if is_flat else bits.shape[1]
    group = whole_number("bits_per_symbol", group, 1, bits.size)
    bits = bits.ravel()[: bits.size // group * group].reshape(-1, group)
    if samples is None:
        samples = max(1, round(outputs / len(bits)))
    return bits, whole_number("samples_per_symbol", samples, 1, outputs)
