"""The two loops of a receiver's front end that go sample by sample."""

import numpy as np

from neuralpolar.kernels.jit import kernel

# A symbol this many noise variances from every point says nothing of the phase.
_WILD = 12.0


@kernel
def interpolate(samples: np.ndarray, times: np.ndarray, table: np.ndarray) -> np.ndarray:
    """``samples[time, column]`` at these times, which lie half a row of `table` inside it."""
    out = np.empty((len(times), samples.shape[1]), np.complex64)
    fractions, taps = table.shape[0] - 1, table.shape[1]
    for i in range(len(times)):
        whole = int(times[i])
        row, first = table[int((times[i] - whole) * fractions + 0.5)], whole - taps // 2 + 1
        for column in range(samples.shape[1]):
            real = imaginary = np.float32(0)
            for tap in range(taps):
                real += row[tap] * samples[first + tap, column].real
                imaginary += row[tap] * samples[first + tap, column].imag
            out[i, column] = complex(real, imaginary)
    return out


@kernel
def follow_phase(
    z: np.ndarray,
    mirrored: np.ndarray,
    known: np.ndarray,
    points: np.ndarray,
    spreads: np.ndarray,
    wander: np.ndarray,
    state: np.ndarray,
    kept: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Kalman smoother for the phase and its slope, driven by known symbols or soft decisions.

    Args:
        z: ``[symbols, streams]``; NaN where there is no signal.
        mirrored: What the conjugate samples add to z. It turns the other way.
        known: What was sent; NaN where it is not known.
        points: ``[streams, labels]``.
        spreads: For each stream, s in the likelihood exp(-distance^2 / s).
        wander: The variance that one step adds to the phase, and to the slope.
        state: The phase, the slope, and their covariances pp, ps and ss. It is left as it was
            after `kept` symbols.

    Returns:
        The phases, and each symbol's posterior mean and mean square, which are 0 if it is unused.
    """
    count = len(z)
    phases, slopes, trust = np.zeros(count), np.zeros(count), np.zeros(count)
    means, energies = np.zeros(z.shape, np.complex128), np.zeros(z.shape)
    distances = np.empty(points.shape[1])
    phase, slope, pp, ps, ss = state[0], state[1], state[2], state[3], state[4]
    lever = np.nansum(np.abs(z - mirrored) ** 2) / (np.nansum(np.abs(z + mirrored) ** 2) + 1e-30)
    for k in range(count):
        turn, score, weight = complex(np.cos(phase), -np.sin(phase)), 0.0, 0.0
        for stream in range(z.shape[1]):
            direct, image = z[k, stream] * turn, mirrored[k, stream] * np.conj(turn)
            seen, mean, spread = direct + image, known[k, stream], spreads[stream]
            if np.isnan(seen.real):
                continue
            energy = mean.real**2 + mean.imag**2
            if np.isnan(energy):
                nearest = np.inf
                for label in range(len(distances)):
                    error = seen - points[stream, label]
                    distances[label] = (error.real**2 + error.imag**2) / spread
                    nearest = min(nearest, distances[label])
                mean, energy, total = 0j, 0.0, 0.0
                for label in range(len(distances)):
                    if distances[label] < nearest + _WILD:
                        point, share = points[stream, label], np.exp(nearest - distances[label])
                        mean, total = mean + share * point, total + share
                        energy += share * (point.real**2 + point.imag**2)
                mean, energy = mean / total, energy / total
                if nearest > _WILD + 0.05 / spread:
                    continue
            elif abs(seen - mean) ** 2 > _WILD * spread + 4 * energy:
                continue
            means[k, stream], energies[k, stream] = mean, energy
            score += 2 * ((direct - image) * np.conj(mean - seen)).imag / spread
            weight += 2 * lever * energy / spread
        scale = 1 / (1 + weight * pp)
        phase, slope = phase + pp * scale * score, slope + ps * scale * score
        pp, ps, ss = pp * scale, ps * scale, ss - ps * ps * scale * weight
        phases[k], slopes[k], trust[k] = phase, slope, pp / (pp + wander[0] + 1e-30)
        phase, pp, ps, ss = phase + slope, pp + 2 * ps + ss + wander[0], ps + ss, ss + wander[1]
        if k + 1 == kept:
            state[0], state[1], state[2], state[3], state[4] = phase, slope, pp, ps, ss
    for k in range(count - 2, -1, -1):
        phases[k] += trust[k] * (phases[k + 1] - phases[k] - slopes[k])
    return phases, means, energies
