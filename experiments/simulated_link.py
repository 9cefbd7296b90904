"""A link with the flaws of a laboratory's, for the experiments and tests on recordings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

FINE = 8  # samples a symbol, at which the waveform is built


@dataclass(frozen=True)
class SimulatedLink:
    """`snr_db` is per symbol, behind a matched filter. `carrier` is in cycles a symbol."""

    levels: int = 4
    is_complex: bool = False
    snr_db: float = 20
    response: tuple = (1, 0.3)
    distortion: Callable | None = None
    samples: float = 1
    ppm: float = 0
    carrier: float = 0
    phase_noise: float = 0
    streams: int = 1
    idle: int = 0
    roll_off: float = 0.35

    def symbols(self, count, seed=0):
        parts = np.random.default_rng(seed).integers(self.levels, size=(2, count, self.streams))
        real, imaginary = 2.0 * parts - self.levels + 1
        x = real + 1j * imaginary if self.is_complex else real
        return x[:, 0] if self.streams == 1 else x

    def __call__(self, x, seed=0):
        random, sent = np.random.default_rng([seed, 1]), np.reshape(x, (len(x), -1))
        line = np.column_stack([np.convolve(own, self.response)[: len(x)] for own in sent.T])
        line = line / np.sqrt((self.levels**2 - 1) / 3 * (1 + self.is_complex))
        line = line / np.linalg.norm(self.response)
        if self.streams > 1:
            shape = 2, self.streams, self.streams
            real, imaginary = np.random.default_rng(5).normal(size=shape)
            line = line @ np.linalg.qr(real + 1j * imaginary)[0]
        line = self.distortion(line) if self.distortion else line
        line = np.pad(line, (random.integers(self.idle // 2, self.idle + 1, 2), (0, 0)))
        times = np.arange(len(line), dtype=float)
        if self.samples > 1:
            step = (1 + self.ppm / 1e6) / self.samples
            times = np.arange(-random.random(), len(line) - 1, step)
            line = self._waveform(line)(times)
        noise = (
            random.normal(size=(2, *line.shape)) * (self.samples / 10 ** (self.snr_db / 10)) ** 0.5
        )
        if self.is_complex:
            steps = random.normal(size=len(times)) * self.phase_noise / self.samples**0.5
            phases = 2 * np.pi * (self.carrier * times + random.random()) + steps.cumsum()
            y = line * np.exp(1j * phases)[:, None] + (noise[0] + 1j * noise[1]) / 2**0.5
        else:
            y = line.real + noise[0]
        return y[:, 0] if self.streams == 1 else y

    def _waveform(self, line):
        """Root-raised-cosine pulses."""
        spectrum = np.tile(np.fft.fft(np.pad(line, ((32, 32), (0, 0))), axis=0), (FINE, 1))
        edge = (np.abs(np.fft.fftfreq(len(spectrum), 1 / FINE)) - 0.5) / self.roll_off + 0.5
        shaped = spectrum * np.cos(np.pi / 2 * edge.clip(0, 1))[:, None]
        return CubicSpline(np.arange(len(shaped)) / FINE - 32, FINE * np.fft.ifft(shaped, axis=0))


@dataclass(frozen=True)
class SimulatedOFDM:
    """`snr_db` is per cell. `doppler` is in cycles a symbol, and `carrier` in bins.

    Each echo's gain is constant within a symbol. With `pilots`, every such row of x is the same.
    """

    fft_size: int = 64
    cyclic_prefix: int = 16
    carriers: tuple = (*range(-24, 0), *range(1, 25))
    levels: int = 4
    snr_db: float = 18
    echoes: int = 5
    doppler: float = 0
    carrier: float = 0
    ppm: float = 0
    phase_noise: float = 0
    pilots: int = 0
    is_real: bool = False

    def symbols(self, count, seed=0):
        shape = count, len(self.carriers), 2
        x = (
            2.0 * np.random.default_rng(seed).integers(self.levels, size=shape) - self.levels + 1
        ) @ [1, 1j]
        if self.pilots:
            x[:: self.pilots] = x[0]
        return x

    def gains(self, count, seed=0):
        random = np.random.default_rng([seed, 2])
        rays = random.normal(size=(self.echoes, 12, 2)) @ [1, 1j]
        speeds = self.doppler * np.cos(random.uniform(0, np.pi, rays.shape))
        taps = (rays * np.exp(2j * np.pi * speeds * np.arange(count)[:, None, None])).sum(2)
        delays = np.outer(np.arange(self.echoes), self.carriers) / self.fft_size
        gains = (taps * 0.6 ** np.arange(self.echoes)) @ np.exp(-2j * np.pi * delays)
        return gains / np.sqrt(np.mean(np.abs(gains) ** 2))

    @property
    def noise(self):
        return 2 * (self.levels**2 - 1) / 3 * 10 ** (-self.snr_db / 10)

    def __call__(self, x, seed=0):
        random, length = np.random.default_rng([seed, 3]), self.fft_size + self.cyclic_prefix
        times = np.arange(-700 - random.random(), (len(x) + 3) * length, 1 + self.ppm / 1e6)
        y, cells = np.zeros(len(times), complex), self.gains(len(x), seed) * x
        symbols, places = np.divmod(times, length)
        for part in np.array_split(
            np.flatnonzero((symbols >= 0) & (symbols < len(x))), len(x) // 16 + 1
        ):
            turns = np.outer(places[part] - self.cyclic_prefix, self.carriers) / self.fft_size
            y[part] = (cells[symbols[part].astype(int)] * np.exp(2j * np.pi * turns)).sum(1)
        steps = random.normal(size=len(y)) * self.phase_noise / length**0.5
        y *= np.exp(1j * (2 * np.pi * self.carrier * times / self.fft_size + steps.cumsum()))
        noise = random.normal(size=(len(y), 2)) @ [1, 1j] * (self.noise / 2) ** 0.5
        y /= self.fft_size**0.5
        return 2 * y.real + 2**0.5 * noise.real if self.is_real else y + noise
