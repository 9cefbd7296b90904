"""The front end: it follows a signal's clock, carrier and gain, and resamples it on them."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from neuralpolar.checks import InputError, flag, real_number, whole_number
from neuralpolar.recordings.series import Series

BLOCK = 256
_LOOK_AHEAD = 96
# The slope of a difference across one symbol, over that of the pulse.
_SLOPE = 1.27
_ARRAYS = ("alphabet", "points", "taps", "noise", "offset")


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
        wander: The variance of the carrier's phase step.
        offset: The mean of each column, which the model expects.
        has_carrier: Whether the samples are complex.
        is_tracked: Whether the model needs the front end, or could take the samples as they were.
    """

    period: float
    outputs: int
    alphabet: np.ndarray
    points: np.ndarray
    taps: np.ndarray
    noise: np.ndarray
    wander: float
    offset: np.ndarray
    has_carrier: bool
    is_tracked: bool = True

    @property
    def step(self) -> int:
        """The samples per symbol under `taps`. With one, the clock cannot be followed."""
        return min(self.outputs, 2)

    @property
    def reach(self) -> int:
        return self.taps.shape[1] // self.step // 2

    def is_like(self, other: "FrontEnd") -> bool:
        """Whether they differ by no more than two machines' fits to one recording do."""
        forms = [(own.taps.shape, own.outputs, own.is_tracked) for own in (self, other)]
        return forms[0] == forms[1] and np.allclose(
            self.taps, other.taps, rtol=0, atol=1e-3 * np.abs(self.taps).max()
        )

    def described(self) -> dict[str, Any]:
        arrays = {name: np.asarray(getattr(self, name), complex) for name in _ARRAYS}
        return vars(self) | {k: np.stack([v.real, v.imag]).tolist() for k, v in arrays.items()}

    @classmethod
    def from_description(cls, stored: dict[str, Any]) -> "FrontEnd":
        own: dict[str, Any] = {
            name: np.tensordot([1, 1j], np.array(stored[name], float), 1) for name in _ARRAYS
        }
        front = cls(
            real_number("period", stored["period"], 0.5, 2**12),
            whole_number("outputs", stored["outputs"], 1, 2**12),
            **own | {"noise": own["noise"].real.clip(min=1e-9)},
            wander=real_number("wander", stored["wander"], 0, 1),
            has_carrier=flag("has_carrier", stored["has_carrier"]),
            is_tracked=flag("is_tracked", stored["is_tracked"]),
        )
        shape = 2, (2 * front.reach + 1) * front.step, len(front.offset), len(front.noise)
        is_whole = front.taps.shape == shape and front.points.shape[:-1] == shape[3:]
        if not is_whole or front.alphabet.shape not in (front.points.shape, (0,)):
            raise InputError("the front end's arrays do not fit each other")
        return front


@dataclass
class Lock:
    """Where symbol `k` lies, and how things change from symbol to symbol. Phases are in radians."""

    k: int
    time: float
    period: float
    phase: float = 0.0
    frequency: float = 0.0
    gain: float = 1.0
    covariance: tuple[float, ...] = (1e-2, 0.0, 1e-6)
    blocks: int = 0

    def move(self, k: int) -> "Lock":
        self.time += (k - self.k) * self.period
        self.phase += (k - self.k) * self.frequency
        self.k = k
        return self

    def tracks(self, count: int, first: int = 0) -> "Tracks":
        """For the symbols from ``k + first`` on, if nothing changes."""
        ahead, same = first + np.arange(count), np.ones(count, np.float32)
        times, phases = self.time + ahead * self.period, self.phase + ahead * self.frequency
        return Tracks(times, phases, self.frequency * same, self.gain * same, same == 0)


@dataclass
class Tracks:
    """One entry a symbol. `is_faded` marks those without a signal; `z` is the equaliser's view."""

    times: np.ndarray
    phases: np.ndarray
    frequencies: np.ndarray
    gains: np.ndarray
    is_faded: np.ndarray
    z: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Any) -> "Tracks":
        return Tracks(*(own[rows] if len(own) else own for own in vars(self).values()))

    def __setitem__(self, rows: Any, other: "Tracks") -> None:
        for name in vars(self):
            getattr(self, name)[rows] = getattr(other, name)

    @classmethod
    def joined(cls, pieces: list["Tracks"]) -> "Tracks":
        return cls(*(np.concatenate([getattr(p, own.name) for p in pieces]) for own in fields(cls)))


def resampled(series: Series, tracks: Tracks, period: float, count: int) -> np.ndarray:
    """``[symbols, count, columns]``, without the carrier."""
    within, pieces = np.arange(count) / count, []
    for start in range(0, len(tracks), 2**15):
        own = tracks[start : start + 2**15]
        turns = np.exp(-1j * (own.phases[:, None] + own.frequencies[:, None] * within))
        samples = series.at(own.times[:, None] + period * within, period / count)
        pieces.append(samples * (own.gains[:, None] * turns).astype(np.complex64)[..., None])
    return np.concatenate(pieces)


def equalised(
    front: FrontEnd, series: Series, lock: Lock, count: int, first: int = 0
) -> np.ndarray:
    """``[2, 3, count, streams]``: z's two parts, half a symbol early, on time and as much late."""
    step, tracks = front.step, lock.tracks(count + 2 * front.reach + 2, first - front.reach - 1)
    samples = resampled(series, tracks, lock.period, step).reshape(len(tracks) * step, -1)
    windows = sliding_window_view(samples.ravel(), front.taps[0, ..., 0].size)[:: samples.shape[1]]
    direct, image = front.taps.reshape(2, -1, front.taps.shape[-1]).astype(np.complex64)
    windows = np.ascontiguousarray(windows[step - 1 : (count + 1) * step + 1])
    z = np.stack([windows @ direct, (windows @ image.conj()).conj()])
    return np.stack([z[:, shift::step][:, :count] for shift in range(3)], 1).astype(complex)


def advance(front: FrontEnd, series: Series, lock: Lock, known: np.ndarray, way: int = 1) -> Tracks:
    """Follow the ``len(known)`` symbols from the lock on, or with ``way=-1`` those before it.

    `known` is ``[symbols, streams]``. Where it is NaN, the front end goes by its own decisions.
    """
    size = BLOCK if lock.blocks > 3 else BLOCK // 2
    starts = range(0, len(known), size)[::way]
    return Tracks.joined(
        [_block(front, series, lock, known[i : i + size], way) for i in starts][::way]
    )


def _block(front: FrontEnd, series: Series, lock: Lock, known: np.ndarray, way: int) -> Tracks:
    from neuralpolar.kernels.standalone.tracking import follow_phase  # Numba loads slowly

    kept, count = len(known), len(known) + _LOOK_AHEAD
    direct, image = equalised(front, series, lock, count, min(0, way * count))[:, :, ::way]
    is_faded = _faded(front, z := direct[1] + image[1])
    guide = np.full(z.shape, np.nan, complex)
    guide[:kept] = known[::way]
    state = np.array([0, 0, *lock.covariance]) * front.has_carrier
    wander = np.array([front.wander, 1e-5 * front.wander + 1e-14]) * front.has_carrier
    seen = np.where(is_faded[:, None], np.nan, direct[1]), image[1].copy()
    spreads = front.noise * (2 - front.has_carrier)
    phases, means, energies = follow_phase(*seen, guide, front.points, spreads, wander, state, kept)
    turns = np.exp(-1j * phases)[:, None]
    early, z, late = (direct * turns + image * turns.conj())[:, :kept]
    slope, means = late - early, means[:kept]

    tracks = lock.tracks(kept, min(0, way * kept))
    tracks.phases += phases[:kept][::way]
    tracks.is_faded, tracks.z = is_faded[:kept][::way], z[::way].astype(np.complex64)
    lock.move(lock.k + way * kept)
    lock.phase, lock.frequency = lock.phase + state[0], lock.frequency + way * state[1]
    lock.covariance = tuple(state[2:])
    weights = (energies[:kept] > 0) / front.noise
    if (used := np.count_nonzero(weights) / weights.size * kept / BLOCK) > 0.2:
        # The loops start fast, and settle to a pace at which noise hardly moves them.
        lock.blocks += 1
        pace = max(2 / (lock.blocks + 2), 0.2 * used)
        heard, due = ((weights * own).sum() for own in ((z * means.conj()).real, energies[:kept]))
        lock.gain /= 1 + pace / 2 * np.clip(heard / due - 1, -0.5, 0.5)
        if front.step > 1:
            error = weights * ((means - z / (1 + front.noise)) * slope.conj()).real
            power = _SLOPE * (weights * np.abs(slope) ** 2 / (1 + front.noise)).sum()
            shift = lock.period * np.clip(error.sum() / (power + 1e-30), -0.3, 0.3)
            lock.time += min(1, 1.5 * pace) * shift
            lock.period += way * (lock.blocks > 1) * pace**2 / 2 * shift / max(kept, BLOCK // 2)
    return tracks


def liveliness(front: FrontEnd, z: np.ndarray) -> np.ndarray:
    """How much the best stream changes at each symbol. Without a signal its mean is below one."""
    best = int(front.noise.argmin())
    changes = np.abs(np.diff(z[:, best], prepend=z[1, best])) ** 2 / 2
    return changes / (0.6 * front.noise[best] + 0.15)


def _faded(front: FrontEnd, z: np.ndarray) -> np.ndarray:
    if (size := int(64 * (1 + front.noise.min()) ** 2)) > len(z):
        return np.zeros(len(z), bool)
    is_weak = uniform_filter1d(liveliness(front, z), size) < 1
    is_weak[: size // 2] = is_weak[size // 2]
    is_weak[-size // 2 :] = is_weak[-size // 2]
    return maximum_filter1d(is_weak, size + 1)


def agrees(front: FrontEnd, z: np.ndarray, known: np.ndarray) -> bool:
    """Whether z shows the known symbols, in their place and phase. Too few always agree."""
    is_known = ~np.isnan(known)
    if is_known.any(1).sum() < 16:
        return True
    weights, sent = is_known / front.noise, np.nan_to_num(known)
    energy = (weights * np.abs(sent) ** 2).sum()
    match, error = (weights * z * sent.conj()).sum() / energy, energy**-0.5
    return bool(match.real > min(0.5, 1 - 3 * error) and abs(match.imag) < 0.15 + 3 * error)


def settle(
    front: FrontEnd, series: Series, lock: Lock, known: np.ndarray, spread: int = 1
) -> float:
    """Set the lock's time, within `spread` symbols, and its phase and gain, by known symbols.

    Return the share of z's power that those explain.
    """
    sent, count = np.nan_to_num(known) / front.noise**0.5, len(known)
    counted = ~np.isnan(known) / front.noise**0.5
    energy = (np.abs(sent) ** 2).sum()

    def best_at(time: float, spread: int) -> tuple[float, float, complex]:
        lock.time = time
        z = equalised(front, series, lock, count + 2 * spread, -spread)[:, 1]
        direct, image = sliding_window_view(z, count, axis=1).swapaxes(2, 3) * counted
        matches = (direct * sent.conj() + image.conj() * sent).sum((1, 2))
        z = direct + image * np.exp(2j * np.angle(matches))[:, None, None]
        shares = np.abs(matches) ** 2 / (energy * (np.abs(z) ** 2).sum((1, 2)) + 1e-300)
        shift = int(shares.argmax())
        return shares[shift], time + (shift - spread) * lock.period, matches[shift] / energy

    def first(trial: tuple[float, float, complex]) -> float:
        return trial[0]

    start, period = lock.time, lock.period
    share, time, _ = best_at(start, spread)
    for steps, around in ((np.arange(-3, 5) / 8, spread), (np.arange(-3, 4) / 48, 0)) * (
        front.step - 1
    ):
        share, time, _ = max((best_at(time + own * period, around) for own in steps), key=first)
    share, _, match = best_at(time, 0)
    if match:
        turn = np.angle(match) if front.has_carrier else np.pi * (match.real < 0)
        lock.phase, lock.gain = lock.phase + float(turn), lock.gain / abs(match)
    return float(share)


def settle_briefly(
    front: FrontEnd, series: Series, lock: Lock, known: np.ndarray, spread: int
) -> float:
    """`settle` on a pilot or a burst's preamble. So few symbols tell the gain only roughly."""
    gain, noise = lock.gain, front.noise.min() / len(known)
    share = settle(front, series, lock, known, spread)
    lock.gain = gain if abs(lock.gain / gain - 1) < 3 * noise**0.5 else lock.gain
    lock.covariance = noise, 0, lock.covariance[2]
    return share


def is_match(front: FrontEnd, share: float) -> bool:
    """Whether a share that `settle` returned shows the known symbols."""
    return bool(share > 0.6 / (1 + front.noise.mean()))
