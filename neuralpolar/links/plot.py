"""The picture of a recorded link: what came in, what the receiver made of it, and how well."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neuralpolar.channels.sources import PARTS, Samples
from neuralpolar.checks import Config
from neuralpolar.devices import moved
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.evaluation.information_rate import cross_entropy
from neuralpolar.evaluation.plots import save_figure
from neuralpolar.links.aligned import Aligned, nominal_period
from neuralpolar.links.ofdm.recording import AlignedOFDM
from neuralpolar.links.synchronisation.acquisition import STRETCH, Fits
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.models.base import Model
from neuralpolar.tensors import as_tensor, device_of

_SHOWN = 4000
_STRETCHES, _BLOCKS, _BLOCK_BITS = 60, 4, 512
_LAGS = np.arange(-24, 73)
_DOTS: Config = {"marker": ".", "ms": 1.5, "ls": "", "alpha": 0.5}


@torch.no_grad()
def plot_link(
    title: str, y: Series | None, aligned: Aligned, model: Model, baseline: Model | None, path: Path
) -> None:
    figure = _figure(title)
    (before, after, response), (clock, phase, rate) = figure.subplots(2, 3)
    rows = aligned.rows("test")[:_SHOWN]
    after.set_title("Behind the equaliser")
    clock.set(title="Clock, less its steady rate", xlabel="symbol", ylabel="samples gained")
    phase.set(title="Phase, less the carrier's offset", xlabel="symbol", ylabel="radians")
    if isinstance(aligned, AlignedOFDM):
        _ofdm(aligned, rows, before, after, response, clock, phase)
    elif y:
        _as_recorded(before, y, aligned, rows)
        if baseline and baseline.fitted_receiver:
            _equalised(after, baseline.fitted_receiver, aligned, rows)
        _response(response, aligned)
    if (trace := aligned.trace) and len(followed := np.flatnonzero(trace.is_followed)):
        period = nominal_period(trace.lock.period) or trace.lock.period
        _drift(clock, followed, trace.tracks.times, period)
        _drift(phase, followed, trace.tracks.phases, trace.slope(trace.tracks.phases))
    for label, shown in ("learned", model), ("conventional", baseline):
        if shown:
            rate.plot(*_rates(shown, aligned), ".-", ms=3, lw=0.8, label=label)
    for name in PARTS:
        rate.axvline(start := aligned.rows(name)[0], color="grey", ls=":")
        rate.annotate(f" {name}", (start, 0.02), xycoords=("data", "axes fraction"), fontsize=8)
    rate.set(title="Rate along the recording", xlabel="symbol", ylabel="bits per bit")
    rate.legend(loc="best", fontsize=8)
    save_figure(figure, path)


def plot_refusal(
    series: Series, fits: Fits, response: tuple[np.ndarray, np.ndarray], title: str, path: Path
) -> None:
    """What could be measured of a recording that was refused."""
    figure = _figure(title)
    (level, echoes), (strength, place) = figure.subplots(2, 2)
    starts, size = np.linspace(0, len(series) - 1, 200), max(2, len(series) // 200)
    level.plot(starts, [np.abs(series.raw(start, start + size)).mean() for start in starts])
    level.set(title="Size of y", xlabel="sample")
    echoes.plot(response[0], 10 * np.log10(response[1] / response[1].max()), lw=0.6)
    echoes.set(title="Response", xlabel="symbols", ylabel="dB", ylim=(-45, 3))
    starts = np.array([start for start, _ in fits])
    strength.plot(starts, [hit.score / STRETCH if hit else 0 for _, hit in fits], "o-")
    strength.set(title="Share of y that x explains", xlabel="sample", ylim=(0, 1))
    place.plot(starts, [hit.lock.k if hit else np.nan for _, hit in fits], "o")
    place.set(title="Where in x that is", xlabel="sample", ylabel="symbol")
    save_figure(figure, path)


def _figure(title: str) -> Figure:
    figure = Figure(figsize=(12, 7), layout="constrained")
    figure.suptitle(title, fontsize=9, wrap=True, parse_math=False)
    return figure


def _ofdm(aligned: AlignedOFDM, rows: np.ndarray, *panels: Axes) -> None:
    (before, after, response, clock, phase), tracked = panels, aligned.tracked
    _scatter(before, rows, tracked.bins.ravel()[aligned.cells[rows]])
    before.set_title("Behind the FFT")
    _scatter(after, rows, aligned.y[rows, 0] / (aligned.y[rows, 1] + 1e-9))
    after.set(xlim=(-2, 2), ylim=(-2, 2))
    sizes = 20 * np.log10(np.abs(tracked.gains[:: -(-len(tracked.gains) // 400)]) + 1e-9)
    extent = 0, sizes.shape[1], 0, len(tracked.gains)
    response.imshow(sizes, vmin=-25, vmax=10, aspect="auto", origin="lower", extent=extent)
    response.set(title="Gain, from -25 to 10 dB", xlabel="column of x", ylabel="OFDM symbol")
    for axes, track in (clock, tracked.times), (phase, tracked.phases):
        _drift(axes, np.arange(len(track)), track, np.diff(track).mean())


def _as_recorded(axes: Axes, series: Series, aligned: Aligned, rows: np.ndarray) -> None:
    """A constellation if the samples are complex, and otherwise an eye."""
    starts, period = aligned.starts
    times = starts[rows].astype(float)
    axes.set_title("As recorded")
    if series.is_complex or period <= 1:
        samples = series.at(times.round(), 1)[:, 0]
        _scatter(axes, rows, samples if series.is_complex else samples.real)
    else:
        within = np.linspace(-1, 1, 33)
        traces = series.at(times[:300, None] + period * within, 1)[..., 0].real
        axes.plot(within, traces.T, color="C0", lw=0.4, alpha=0.4)
        axes.set_xlabel("symbols")


def _scatter(axes: Axes, rows: np.ndarray, points: np.ndarray) -> None:
    """Complex points in their plane, or real ones along the recording."""
    if np.iscomplexobj(points):
        axes.plot(points.real, points.imag, **_DOTS)
        axes.set(xlabel="I", ylabel="Q", aspect="equal")
    else:
        axes.plot(rows, points, **_DOTS)
        axes.set_xlabel("symbol")


def _equalised(axes: Axes, equaliser: Receiver, aligned: Aligned, rows: np.ndarray) -> None:
    z = equaliser.z(equaliser.of_series(as_tensor("y", aligned.y))[rows])[:, 0].numpy()
    points = equaliser.points[0].cpu().numpy()
    # The equaliser's axes are at any angle, so they are turned to those of the sent points.
    sent = aligned.front_end.points[0] if aligned.front_end else points[:, 0] + 0j
    targets = np.stack([sent.real, sent.imag], 1)
    turn = np.linalg.lstsq(points - points.mean(0), targets - targets.mean(0), rcond=None)[0]
    shown = (z - points.mean(0)) @ turn @ [1, 1j]
    _scatter(axes, rows, shown if sent.imag.std() > 0.1 * sent.real.std() else shown.real)


def _response(axes: Axes, aligned: Aligned) -> None:
    axes.set(title="Response", xlabel="symbols after the one sent", ylabel="dB", ylim=(-45, 3))
    rows = aligned.rows("training")[: 8 * _SHOWN]
    rows = rows[(rows >= -_LAGS[0]) & (rows < len(aligned.y) - _LAGS[-1])]
    if aligned.front_end and len(rows):
        labels = aligned.labels[rows, 0]
        sent, y = aligned.front_end.points[0, labels].conj(), aligned.y.reshape(len(aligned.y), -1)
        sums = np.array([np.linalg.norm((sent - sent.mean()) @ y[rows + lag]) for lag in _LAGS])
        axes.stem(_LAGS, 20 * np.log10(sums / sums.max() + 1e-9), bottom=-45, markerfmt=".")


def _drift(axes: Axes, rows: np.ndarray, track: np.ndarray, slope: float) -> None:
    rows = rows[:: -(-len(rows) // _SHOWN)]
    axes.plot(rows, track[rows] - track[rows[0]] - slope * (rows - rows[0]), **_DOTS)


def _rates(model: Model, aligned: Aligned) -> tuple[list[int], list[float]]:
    """Some evenly spaced places in the recording, and the rate on a few blocks at each."""
    heard, bits = np.flatnonzero(aligned.is_heard), aligned.layout.bits_per_symbol
    n = min(_BLOCK_BITS, 1 << max(0, (len(heard) * bits // (4 * _BLOCKS)).bit_length() - 1))
    size, equaliser = _BLOCKS * -(-n // bits), model.fitted_receiver
    starts = np.linspace(0, len(heard) - size, min(_STRETCHES, len(heard) // size)).astype(int)
    stretches, device = heard[starts[:, None] + np.arange(size)], device_of(model)
    x = torch.from_numpy(aligned.bits[stretches]).reshape(len(starts) * _BLOCKS, -1)[:, :n]
    y = as_tensor("y", aligned.y)
    y = moved((equaliser.of_series(y) if equaliser else y)[stretches.ravel()], device)
    entropies = cross_entropy(model, Samples(x.to(device), y.unflatten(0, (len(x), -1))))
    return stretches[:, size // 2].tolist(), (1 - entropies.view(-1, _BLOCKS).mean(1)).tolist()
