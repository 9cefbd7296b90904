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
