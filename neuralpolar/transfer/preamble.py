"""Frames as one series of symbols, with a preamble and pilots. docs/files.md gives the format.

Symbols are labels here: a stream's bits as a binary number, the first bit highest.
"""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from neuralpolar.checks import InputError
from neuralpolar.links.constellations import bits_of
from neuralpolar.links.synchronisation.front_end import FrontEnd

VERSION = 1
PREAMBLE, HEADER, SEGMENT, PILOT, TAIL = 768, 256, 1024, 32, 64
START, DATA = PREAMBLE + HEADER, SEGMENT - PILOT
_FIELDS = struct.Struct(">BI")
_HEADER_BITS = 64


@dataclass(frozen=True)
class Schedule:
    """What is sent when, on the single carrier of this front end."""

    front: FrontEnd

    @property
    def streams(self) -> int:
        return len(self.front.points)

    @property
    def width(self) -> int:
        """The bits in each stream's label."""
        return self.front.points.shape[1].bit_length() - 1

    def known(self, name: str, count: int) -> np.ndarray:
        """``[count, streams]``: pseudo-random labels that both ends can make."""
        return known_bytes(name, count, self.streams) >> 8 - self.width

    def preamble(self) -> np.ndarray:
        return self.known("preamble", PREAMBLE)

    def pilot(self, segment: int) -> np.ndarray:
        return self.known(f"pilot {segment}", PILOT)

    def header_choices(self) -> np.ndarray:
        """``[2, symbols, streams]``: what stands for 0 and for 1. They differ in the first bit."""
        zeros = self.known("header", HEADER)
        return np.stack([zeros, zeros ^ 1 << self.width - 1])

    def symbols_in(self, length: int) -> int:
        """A frame starts on a symbol, so its last one may have bits to spare."""
        return -(-length // (self.streams * self.width))

    def labels(self, batches: Iterable[np.ndarray], frames: int) -> Iterator[np.ndarray]:
        """The whole series, a piece at a time, for codewords ``[frames, length]``."""
        header = self.header_choices()[np.resize(header_bits(frames), HEADER), np.arange(HEADER)]
        yield np.concatenate([self.preamble(), header])
        waiting, segment = header[:0], 0
        for words in batches:
            spare = -words.shape[1] % (self.streams * self.width)
            filled = np.pad(words, ((0, 0), (0, spare)), "wrap").astype(bool)
            packed = np.packbits(filled.reshape(-1, self.streams, self.width), axis=2)
            labels = (packed[..., 0] >> 8 - self.width).reshape(len(words), -1, self.streams)
            labels[:, -1] = self._completed(labels[:, -1], spare)
            waiting = np.concatenate([waiting, labels.reshape(-1, self.streams)])
            while len(waiting) >= DATA:
                yield np.concatenate([waiting[:DATA], self.pilot(segment)])
                waiting, segment = waiting[DATA:], segment + 1
        if len(waiting):
            filler = self.known("filler", DATA)[len(waiting) :]
            yield np.concatenate([waiting, filler, self.pilot(segment)])
        yield self.known("tail", TAIL)

    def _completed(self, labels: np.ndarray, spare: int) -> np.ndarray:
        """Where `spare` bits fill up a symbol of a shaped link, they choose its commonest point."""
        if (shares := self.front.shares) is None or not shares.size:
            return labels
        choices = 1 << np.clip(spare - self.width * np.arange(self.streams)[::-1], 0, self.width)
        is_choice = (np.arange(2**self.width) ^ labels[..., None]) < choices[:, None]
        return np.where(is_choice, shares, -1).argmax(2)

    def series(
        self, batches: Iterable[np.ndarray], frames: int, length: int
    ) -> Iterator[np.ndarray]:
        """The `labels` in the form that x had in the model's recording: as points, or as bits."""
        alphabet, streams = self.front.alphabet, np.arange(self.streams)
        for labels in self.labels(batches, frames):
            rows = alphabet[streams, labels] if alphabet.size else bits_of(labels, self.width)
            rows = rows if alphabet.imag.any() else rows.real
            yield rows[:, 0] if rows.shape[1] == 1 else rows

    def capacity_of(self, rows: int) -> int:
        """The labels that so many rows could hold."""
        return rows

    def written(self, rows: np.ndarray, first: int, is_bare: bool) -> np.ndarray:
        """The rows from number `first` on, as the link's x would hold them."""
        turn = self.front.turn
        return rows * np.exp(1j * turn * (first + np.arange(len(rows)))) if turn else rows


def known_bytes(name: str, rows: int, columns: int) -> np.ndarray:
    """Pseudo-random bytes that both ends can make from a name."""
    content = hashlib.shake_128(f"NPP {name}".encode()).digest(rows * columns)
    return np.frombuffer(content, np.uint8).reshape(rows, columns)


def place_of(data: np.ndarray) -> np.ndarray:
    """Where the frames' symbols with these numbers lie in the series."""
    return START + data + data // DATA * PILOT


def header_bits(frames: int) -> np.ndarray:
    if frames >= 2**32:
        raise InputError(f"{frames} frames are too many for one series; split the file")
    return np.unpackbits(np.frombuffer(_sealed(_FIELDS.pack(VERSION, frames)), np.uint8))


def frames_in(logits: np.ndarray) -> int | None:
    """From a logit for each symbol of the header. None if it is damaged."""
    content = np.packbits(logits.reshape(-1, _HEADER_BITS).sum(0) > 0).tobytes()
    if content != _sealed(content[: _FIELDS.size]):
        return None
    version, frames = _FIELDS.unpack_from(content)
    if version > VERSION:
        raise InputError(
            f"it has preamble version {version}, but this release reads up to version {VERSION}; "
            "upgrade neuralpolar"
        )
    return int(frames)


def _sealed(fields: bytes) -> bytes:
    return fields + hashlib.sha256(fields).digest()[: _HEADER_BITS // 8 - len(fields)]
