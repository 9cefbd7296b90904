"""The front end: it follows a signal's clock, carrier and gain, and resamples it on them."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neuralpolar.backends.kernels import standalone
from neuralpolar.checks import Config, InputError, flag, real_number, whole_number
from neuralpolar.formats.descriptions import as_pair, from_pair
from neuralpolar.links.synchronisation.series import Series

BLOCK = 256
# A kernel follows this many symbols at once, in which the clock strays by less than the slack.
_SYMBOLS_AT_ONCE, _SLACK = 16 * BLOCK, 64
_OPTIONAL = "shift", "shares", "turn", "follows_mixing"
# The share of what a block shows of a change in the mixing that is taken over.
_MIXING_PACE = 0.5
_ARRAYS = ("alphabet", "points", "taps", "noise", "offset")


@dataclass
class Tracks:
    """One entry a symbol. `is_faded` marks those without a signal; `z` is the equaliser's view.

    A row of samples times its matrix in `mixings` is steady. Those are 0 x 0 if nothing mixes.
    """

    times: np.ndarray
    phases: np.ndarray
    frequencies: np.ndarray
    gains: np.ndarray
    is_faded: np.ndarray
    z: np.ndarray
    mixings: np.ndarray

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | np.ndarray) -> "Tracks":
        return Tracks(*(track[rows] for track in vars(self).values()))

    def __setitem__(self, rows: slice | np.ndarray, other: "Tracks") -> None:
        for name, track in vars(self).items():
            track[rows] = vars(other)[name]

    @classmethod
    def joined(cls, pieces: list["Tracks"]) -> "Tracks":
        by_track = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return cls(*map(np.concatenate, by_track))


@dataclass
class Lock:
    """Where symbol `k` lies in a series, and how that changes by symbol. Phases are in radians."""

    series: Series
    k: int
    time: float
    period: float
    phase: float = 0.0
    frequency: float = 0.0
    gain: float = 1.0
    covariance: tuple[float, ...] = (1e-2, 0.0, 1e-6)
    blocks: int = 0
    mixing: np.ndarray | None = None

    def move(self, k: int) -> "Lock":
        self.time += (k - self.k) * self.period
        self.phase += (k - self.k) * self.frequency
        self.k = k
        return self

    def resampled(self, tracks: Tracks, count: int) -> np.ndarray:
        """The samples along the tracks, as ``[symbols, count, columns]``, without the carrier."""
        within, pieces = np.arange(count) / count, []
        for start in range(0, len(tracks), 2**15):
            piece = tracks[start : start + 2**15]
            phases = piece.phases[:, None] + piece.frequencies[:, None] * within
            # Within one turn, single precision is enough, and many times as fast.
            phases = (phases - 2 * np.pi * np.rint(phases / (2 * np.pi))).astype(np.float32)
            turns = (np.cos(phases) - 1j * np.sin(phases)) * piece.gains[:, None]
            rows = self.series.at(piece.times[:, None] + self.period * within, self.period / count)
            pieces.append((rows @ piece.mixings if piece.mixings.size else rows) * turns[..., None])
        return np.concatenate(pieces)


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """What was learned of a link, and is stored with its model. A stream is a column of x.

    Attributes:
        period: The samples per symbol.
        outputs: The samples per symbol that the model gets.
        alphabet: ``[streams, labels]``: what x holds for each label. Empty if x holds bits.
        points: ``[streams, labels]``: what `taps` make of each label, at unit power.
        taps: ``[2, samples, columns, streams]``: the equaliser behind the front end's own
            decisions, for the samples and for their conjugates.
        noise: Its error's power in each stream.
        phase_variance: The variance of the carrier's phase step.
        offset: The mean of each column, which the model expects.
        has_carrier: Whether the samples are complex.
        is_tracked: Whether the model needs the front end, or could take the samples as they were.
        shift: The carrier that was mixed down first, in cycles a sample.
        shares: How often each of the points is sent, if not equally often.
        turn: The angle by which the constellation turns with each symbol.
        follows_mixing: Whether it also follows how the streams mix, as polarisations do.
    """

    period: float
    outputs: int
    alphabet: np.ndarray
    points: np.ndarray
    taps: np.ndarray
    noise: np.ndarray
    phase_variance: float
    offset: np.ndarray
    has_carrier: bool
    is_tracked: bool = True
    shift: float = 0.0
    shares: np.ndarray | None = None
    turn: float = 0.0
    follows_mixing: bool = False

    @property
    def step(self) -> int:
        """The samples per symbol under `taps`. With one, the clock cannot be followed."""
        return min(self.outputs, 2)

    @property
    def reach(self) -> int:
        return self.taps.shape[1] // self.step // 2

    @cached_property
    def for_kernels(self) -> Any:
        kernels, taps = standalone.tracking, np.ascontiguousarray(self.taps, np.complex64)
        arrays = taps, kernels.in_vectors(self.points, self.shares), np.array(self.noise, float)
        carrier = float(self.phase_variance), bool(self.has_carrier)
        return kernels.Loops(*arrays, *carrier, self.step, BLOCK)

    def is_like(self, other: "FrontEnd") -> bool:
        """Whether they differ by no more than two machines' fits to one recording do."""
        forms = [(front.taps.shape, front.outputs, front.is_tracked) for front in (self, other)]
        tolerance = 1e-3 * np.abs(self.taps).max()
        return forms[0] == forms[1] and np.allclose(self.taps, other.taps, rtol=0, atol=tolerance)

    def described(self) -> Config:
        plain = asdict(self)
        arrays = {name: np.asarray(plain[name], complex) for name in _ARRAYS}
        plain["wander"] = plain.pop("phase_variance")  # its name in files
        plain["shares"] = None if self.shares is None else self.shares.tolist()
        plain = {key: plain[key] for key in plain if key not in _OPTIONAL or plain[key]}
        return plain | {name: as_pair(array) for name, array in arrays.items()}

    @classmethod
    def from_description(cls, stored: Config) -> "FrontEnd":
        arrays: Config = {name: from_pair(stored[name]) for name in _ARRAYS}
        front = cls(
            real_number("period", stored["period"], 0.5, 2**12),
            whole_number("outputs", stored["outputs"], 1, 2**12),
            **arrays | {"noise": arrays["noise"].real.clip(min=1e-9)},
            phase_variance=real_number("phase_variance", stored["wander"], 0, 1),
            has_carrier=flag("has_carrier", stored["has_carrier"]),
            is_tracked=flag("is_tracked", stored["is_tracked"]),
            shift=real_number("shift", stored.get("shift", 0.0), -1, 1),
            shares=np.array(stored["shares"], float).clip(1e-9, 1) if "shares" in stored else None,
            turn=real_number("turn", stored.get("turn", 0.0), 0, np.pi),
            follows_mixing=flag("follows_mixing", stored.get("follows_mixing", False)),
        )
        shape = 2, (2 * front.reach + 1) * front.step, len(front.offset), len(front.noise)
        is_whole = front.taps.shape == shape and front.points.shape[:-1] == shape[3:]
        is_whole &= front.shares is None or front.shares.shape == front.points.shape
        if not is_whole or front.alphabet.shape not in (front.points.shape, (0,)):
            raise InputError("the front end's arrays do not fit each other")
        return front

    def points_of(self, labels: np.ndarray) -> np.ndarray:
        """The points for labels ``[..., streams]``."""
        return self.points[np.arange(len(self.points)), labels]

    def rows(self, lock: Lock, tracks: Tracks, is_paired: bool) -> np.ndarray:
        """What a flawless recording would hold for those symbols. `is_paired` parts I and Q."""
        samples = lock.resampled(tracks, self.outputs) + self.offset.astype(np.complex64)
        if is_paired:
            samples = np.stack([samples.real, samples.imag], axis=-1)
        rows = (samples if self.has_carrier else samples.real).reshape(len(samples), -1)
        return rows[:, 0] if rows.shape[1] == 1 else rows

    def steady(self, lock: Lock, count: int, first: int = 0) -> Tracks:
        """The tracks of `count` symbols from ``lock.k + first`` on, if nothing changes."""
        ahead, z = first + np.arange(count), np.zeros((count, len(self.points)), np.complex64)
        times, phases = lock.time + ahead * lock.period, lock.phase + ahead * lock.frequency
        frequencies, gains = (np.full(count, value, "f") for value in (lock.frequency, lock.gain))
        mixings = np.tile(self._mixing(lock), (count, 1, 1))
        return Tracks(times, phases, frequencies, gains, np.zeros(count, bool), z, mixings)

    def equalised(self, lock: Lock, count: int, first: int = 0) -> np.ndarray:
        """``[2, 3, count, streams]``: z's two parts, half a symbol early, on time and as late."""
        *operands, _ = self._in_reach(lock, first, first + count)
        z = standalone.tracking.around(*operands, int(first), int(count))
        return np.stack([z[:, shift :: self.step][:, :count] for shift in range(3)], 1)

    def advance(self, lock: Lock, known: np.ndarray, way: int = 1) -> Tracks:
        """Follow the ``len(known)`` symbols from the lock on, or with ``way=-1`` those before it.

        `known` is ``[symbols, streams]``. Where it is NaN, the front end goes by its own decisions.
        """
        size, known = BLOCK if lock.blocks > 3 else BLOCK // 2, np.array(known, complex, order="C")
        tracks = self.steady(lock, len(known))
        step = BLOCK // 2 if self.follows_mixing else _SYMBOLS_AT_ONCE
        for first in range(0, len(known), step)[::way]:
            piece = tracks[rows := slice(first, first + step)]
            low, high = sorted([0, way * (len(piece) + standalone.tracking.LOOK_AHEAD)])
            *operands, state, start = self._in_reach(lock, low - _SLACK, high + _SLACK)
            outputs = tuple(vars(piece).values())[:-1]
            standalone.tracking.follow(*operands, state, known[rows], outputs, way, size)
            time, lock.period, lock.phase, lock.frequency, lock.gain, blocks, *rest = state.tolist()
            lock.k, lock.time = lock.k + way * len(piece), time + start
            lock.blocks, lock.covariance = int(blocks), tuple(rest)
            piece.times += start
            if self.follows_mixing:
                piece.mixings[:] = self._mixing(lock)
                self._unmix(lock, piece.z[~piece.is_faded], known[rows][~piece.is_faded])
        return tracks

    def agrees(self, z: np.ndarray, known: np.ndarray) -> bool:
        """Whether z shows the known symbols, in their place and phase. Too few always agree."""
        if (is_known := ~np.isnan(known)).any(1).sum() < 16:
            return True
        weights, sent = is_known / self.noise, np.where(is_known, known, 0)
        energy = (weights * np.abs(sent) ** 2).sum()
        match, error = (weights * z * sent.conj()).sum() / energy, energy**-0.5
        return bool(match.real > min(0.5, 1 - 3 * error) and abs(match.imag) < 0.15 + 3 * error)

    def settle(self, lock: Lock, known: np.ndarray, spread: int = 1) -> float:
        """Set the lock's time, within `spread` symbols, and its phase and gain, by known symbols.

        Return the share of z's power that those explain.
        """
        sent, counted = np.nan_to_num(known) / self.noise**0.5, ~np.isnan(known) / self.noise**0.5
        energy, count = (np.abs(sent) ** 2).sum(), len(known)

        def best_at(time: float, spread: int) -> tuple[float, float, complex]:
            lock.time = time
            z = self.equalised(lock, count + 2 * spread, -spread)[:, 1]
            direct, image = sliding_window_view(z, count, axis=1).swapaxes(2, 3) * counted
            matches = (direct * sent.conj() + image.conj() * sent).sum((1, 2))
            z = direct + image * np.exp(2j * np.angle(matches))[:, None, None]
            shares = np.abs(matches) ** 2 / (energy * (np.abs(z) ** 2).sum((1, 2)) + 1e-300)
            shift = int(shares.argmax())
            return shares[shift], time + (shift - spread) * lock.period, matches[shift] / energy

        time = best_at(lock.time, spread)[1]
        searches = (np.arange(-3, 5) / 8, spread), (np.arange(-3, 4) / 48, 0)
        for steps, around in searches if self.step > 1 else ():
            trials = (best_at(time + step * lock.period, around) for step in steps)
            time = max(trials, key=lambda trial: trial[0])[1]
        share, _, match = best_at(time, 0)
        if match:
            turn = np.angle(match) if self.has_carrier else np.pi * (match.real < 0)
            lock.phase, lock.gain = lock.phase + float(turn), lock.gain / abs(match)
        return float(share)

    def is_match(self, share: float) -> bool:
        """Whether a share that `settle` returned shows the known symbols."""
        return bool(share > 0.6 / (1 + self.noise.mean()))

    def settles_on_pilot(self, lock: Lock, known: np.ndarray, spread: int = 2) -> bool:
        """`settle` on a few symbols, which tell the gain only roughly. Return if they are there."""
        gain, noise = lock.gain, self.noise.min() / len(known)
        share = self.settle(lock, known, spread)
        lock.gain = gain if abs(lock.gain / gain - 1) < 3 * noise**0.5 else lock.gain
        lock.covariance = noise, 0, lock.covariance[2]
        return self.is_match(share)

    def settle_mixing(self, lock: Lock, known: np.ndarray) -> None:
        """Set the lock's mixing by known symbols, if the front end follows that."""
        for _ in range(8 * self.follows_mixing):
            self.advance(trial := replace(lock), known)
            lock.mixing = self._mixing(trial)

    def regained(self, lock: Lock, known: np.ndarray, span: int) -> tuple[int, Lock] | None:
        """Find one of the blocks ``[blocks, symbols, streams]``, starting within `span` symbols.

        Return which, and a lock on its start whose `k` is yet to be set. NaN is not known.
        """
        sent, size = np.nan_to_num(known).reshape(len(known), -1).conj().T, known.shape[1]
        best, energies = (0.0, 0, 0.0), (np.abs(sent) ** 2).sum(0)
        for first in range(0, span + 1, _SYMBOLS_AT_ONCE):
            count = min(_SYMBOLS_AT_ONCE, span + 1 - first)
            direct, image = self.equalised(lock, count + size - 1, first)[:, 1:]
            z = image if np.abs(image).sum() > np.abs(direct).sum() else direct
            seen = sliding_window_view(z, size, axis=1).swapaxes(2, 3).reshape(2, count, -1)
            powers = (np.abs(seen) ** 2).sum(2, keepdims=True) * energies
            shares = np.abs(seen @ sent) ** 2 / (powers + 1e-30)
            half, shift, block = np.unravel_index(shares.argmax(), shares.shape)
            ahead = float(first + shift + half / self.step)
            best = max(best, (float(shares.max()), int(block), ahead))
        moved = replace(lock, time=lock.time + best[2] * lock.period)
        return (best[1], moved) if self.settles_on_pilot(moved, known[best[1]]) else None

    def _mixing(self, lock: Lock) -> np.ndarray:
        size = len(self.offset) if self.follows_mixing else 0
        return np.eye(size, dtype=np.complex64) if lock.mixing is None else lock.mixing

    def _unmix(self, lock: Lock, z: np.ndarray, known: np.ndarray) -> None:
        """Undo some of the streams' crosstalk, as the known or the nearest points show it."""
        streams, is_mirrored = len(self.points), np.abs(self.taps).sum((1, 2, 3)).argmax()
        response = self.taps[is_mirrored].sum(0)
        if len(z) < 16 * streams or not np.linalg.cond(response) < 20:
            return
        nearest = self.points_of(np.abs(z[..., None] - self.points).argmin(2))
        crosstalk = np.linalg.lstsq(np.where(np.isnan(known), nearest, known), z, rcond=None)[0]
        crosstalk -= np.trace(crosstalk) / streams * (same := np.eye(streams))
        change = response @ np.linalg.inv(same + _MIXING_PACE * crosstalk) @ np.linalg.inv(response)
        lock.mixing = (self._mixing(lock) @ (change.conj() if is_mirrored else change)).astype("F")

    def _in_reach(self, lock: Lock, first: int, stop: int) -> tuple:
        """The kernels' operands for those symbols past the lock, and the time they count from."""
        ends = lock.time + np.array([first - self.reach - 1, stop + self.reach + 1]) * lock.period
        signal, table, start = lock.series.piece(ends, lock.period / self.step, lock.mixing)
        state = lock.time - start, lock.period, lock.phase, lock.frequency, lock.gain, lock.blocks
        return self.for_kernels, signal, table, np.array([*state, *lock.covariance]), start
