"""Soft decision feedback behind a linear equaliser, fitted in closed form.

A linear equaliser leaves echoes, and colours the noise. Both can be predicted from the soft
decisions on a symbol's neighbours, and from what those leave of their own z. A trained model learns
that; this stands in for it on a link that no model has been trained on.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.equalisers.receiver import Receiver, labels_of
from neuralpolar.equalisers.regression import Regression
from neuralpolar.tensors import filtered

_REACHES = (1, 2, 4, 8, 16, 32, 48)
_MOST_TAPS, _STAGES, _LEAST_GAIN = 400, 3, 5e-4


class Feedback(Receiver):
    """Corrects the z of `inner` by `reach` symbols on each side, but never by its own decision."""

    kind, title = "feedback", "equaliser with soft decision feedback"
    taps: Tensor

    def __init__(self, inner: Receiver, reach: int) -> None:
        super().__init__()
        self.inner, self.layout, self.reach = inner, inner.layout, inner.reach + reach
        self._add_demapper(inner.width, inner.axes, inner.context)
        self.shares = inner.shares
        size = self.streams * self.axes
        self.register_buffer("taps", torch.zeros(size, 2 * size, 2 * reach + 1))

    def observe(self, y: Tensor) -> Tensor:
        return self.behind(self.inner(y))

    def behind(self, rows: Tensor) -> Tensor:
        values = _regressors(self.inner, rows).mT
        z = filtered(pad(values, [self.taps.shape[2] // 2] * 2), self.taps).mT
        z = z.unflatten(2, (self.streams, self.axes))
        return self.rows(rows[..., : self.context], z, rows[..., -self.streams :])


def _regressors(receiver: Receiver, rows: Tensor) -> Tensor:
    """z, and then z less its soft decision, with spikes cut down."""
    z, errors = receiver.shown_of(rows)[..., receiver.context :].chunk(2, -1)
    return torch.cat([z, errors.clamp(-4, 4)], -1)


@torch.no_grad()
def with_feedback(
    receiver: Receiver, rate: float, y: Tensor, rows: Tensor, bits: Tensor
) -> Receiver:
    """Add stages while they raise the `rate`. The arguments are as for `fit_equaliser`."""
    labels, size = labels_of(bits, receiver.width), receiver.streams * receiver.axes
    streams = torch.arange(receiver.streams, device=y.device)
    observed = receiver(y[None])
    most = min(_MOST_TAPS, len(rows) // 16) // (4 * size)
    reaches = [reach for reach in _REACHES if reach <= most]
    for _ in range(_STAGES if reaches else 0):
        values = _regressors(receiver, observed)[0]
        errors = (receiver.z(observed)[0, rows] - receiver.points[streams, labels]).flatten(1)
        fit = Regression.of_windows(values, rows, errors, reaches[-1])
        lags = torch.arange(-reaches[-1], reaches[-1] + 1, device=y.device).abs()
        lags = lags.repeat_interleave(2 * size)
        reach = min(reaches, key=lambda lag: fit.cost((lags > 0) & (lags <= lag)))
        solved = fit.taps((lags > 0) & (lags <= reach))[lags <= reach]
        taps = -solved.T.unflatten(1, (-1, 2 * size)).mT
        taps[:, :size, reach] += torch.eye(size, device=y.device)
        stage = Feedback(receiver, reach).to(y.device)
        stage.taps.copy_(taps)
        _standardise(stage, observed, rows, labels)
        new_rate = stage.choose_metric(lambda part: stage.behind(observed)[:, rows[part]], bits)  # noqa: B023
        if new_rate < rate + _LEAST_GAIN:
            break
        receiver, rate, observed = stage, new_rate, stage.behind(observed)
    return receiver


def _standardise(stage: Feedback, observed: Tensor, rows: Tensor, labels: Tensor) -> None:
    """Give a stage the points that it makes, in noise of unit power."""
    stage.tails.fill_(1)
    stage.spreads.fill_(1)
    z = stage.z(stage.behind(observed))[0, rows]
    for stream, (heard, sent) in enumerate(zip(z.unbind(1), labels.T, strict=True)):
        counts = sent.bincount(minlength=2**stage.width).clamp(min=1)[:, None]
        points = torch.zeros_like(stage.points[0]).index_add_(0, sent, heard) / counts
        noise = (heard - points[sent]).std(0).clamp(min=1e-2)
        stage.points[stream] = points / noise
        stage.taps.view(stage.streams, stage.axes, -1)[stream] /= noise[:, None]
