"""The interfaces of a receiver and of a front end, and the demapper that all receivers share."""

import hashlib
import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, ClassVar, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from neuralpolar.backends.kernels import standalone
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import Config, InputError, flag, whole_number
from neuralpolar.codes.placement import Stage
from neuralpolar.codes.polar import PolarCode
from neuralpolar.devices import moved
from neuralpolar.modes import in_mode, untraced
from neuralpolar.tensors import (
    KeepsPrecision,
    device_of,
    from_anywhere,
    may_use_kernel,
    without_autocast,
)

if TYPE_CHECKING:
    from neuralpolar.channels.sources import Samples

MOST_AXES = 8
# No point is less likely than this, so a wild sample costs a few bits, or says nothing at all.
_LEAST_LIKELIHOOD = 1e-7
# Labels count as equally frequent unless they lack this many nats a bit.
_LEAST_SHAPING = 0.005
_TAILS = (2.0, 4.0, 10.0, 30.0, 300.0)
MOST_BITS_IN_A_STREAM = 8


class Synchroniser(Protocol):
    """A model's front end, which brings a raw recording to the rows that the model takes."""

    @property
    def is_tracked(self) -> bool:
        """Whether it follows the clock and the carrier, or takes the samples as they are."""

    def described(self) -> Config:
        """Its plain values, for a model file."""


class Receiver(KeepsPrecision):
    """Map a burst of outputs to *observations*: for each symbol, an estimate z and its variance.

    Observations are real rows ``[frames, symbols, values]``. They may be cut into blocks anywhere,
    and a receiver passes them on as they are, so a model takes them in place of its outputs. A row
    holds some context, z, z less its soft decision, and then each stream's added variance. A stream
    is a group of `width` bits with a z of its own, such as one polarisation.

    Attributes:
        kind: The name under which files know the class.
        title: What reports call it.
        layout: The form of the outputs that it takes.
        axes: The real numbers in each stream's z.
        points: ``[streams, labels, axes]``.
        tails: For each stream, the degrees of freedom of its Student-t metric.
        spreads: The square of that metric's scale.
        shares: ``[streams, labels]``: how often each label is sent, if not equally often.
        reach: The symbols on either side that go into an observation.
        follows_fading: Whether it estimates or is told a gain that changes.
        rotations: The estimates that y alone cannot tell apart, for lack of pilots.
    """

    kind: ClassVar[str]
    title: str
    layout: Layout
    points: Tensor
    tails: Tensor
    spreads: Tensor
    shares: Tensor | None
    reach = 0
    follows_fading = False
    rotations = 1
    # The `spreads` to choose from, and the one for Gaussian noise.
    scales: tuple[float, ...] = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
    usual_scale = 1.0

    def _add_demapper(self, width: int, axes: int, context: int, is_shaped: bool = False) -> None:
        self.width = whole_number("width", width, 1, 12)
        self.axes, self.context = whole_number("axes", axes, 1, MOST_AXES), context
        self.streams, spare = divmod(self.layout.bits_per_symbol, width)
        if spare:
            raise InputError(f"streams of {width} bits do not make up {self.layout}")
        shapes = {"points": (2**width, axes), "tails": (), "spreads": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(self.streams, *shape, dtype=torch.float32))
        shares = self.points[..., 0] + 1 if flag("is_shaped", is_shaped) else None
        self.register_buffer("shares", shares)

    @property
    def options(self) -> Config:
        """The constructor's arguments after `layout`."""
        return {} if self.shares is None else {"is_shaped": True}

    def observe(self, y: Tensor) -> Tensor:
        """The observations for outputs of the form `layout`."""
        raise NotImplementedError

    def digest(self) -> bytes:
        """The same for copies, which so share what has been observed."""
        summary = hashlib.sha256(repr((self.kind, self.options)).encode())
        for values in self.state_dict().values():
            summary.update(values.cpu().contiguous().numpy().tobytes())
        return summary.digest()

    def conventional(self) -> "Receiver":
        """The textbook receiver for this kind of link, which a learned one is compared with."""
        return self

    def decoding_stage(self, code: PolarCode, decode: Stage) -> Stage:
        """The stage that takes raw outputs. A receiver that the code can help wraps `decode`."""
        return decode

    def misfit(self, samples: "Samples") -> str | None:
        """What these observations and their sent bits show to be amiss with it, if anything."""
        return None

    @property
    def shown(self) -> Layout:
        """What a network gets of each row."""
        return Layout(self.layout.bits_per_symbol, (self.context + 2 * self.streams * self.axes,))

    @property
    def observed(self) -> Layout:
        return Layout(self.layout.bits_per_symbol, (self.shown.real_values + self.streams,))

    @property
    def corrections(self) -> int:
        """The numbers for each symbol with which a network moves z and rescales the noise."""
        return self.streams * (self.axes + 1)

    def has_observed(self, y: Tensor) -> bool:
        """Whether the rows ``[frames, symbols, ...]`` are observations already."""
        return y.shape[2:] == self.observed.shape and not y.is_complex()

    @from_anywhere
    def forward(self, y: Tensor) -> Tensor:
        return y.to(self.points.dtype) if self.has_observed(y) else self.observe(y)

    @torch.no_grad()
    @without_autocast()
    @in_mode(model_kernels=True)
    def of_series(self, y: Tensor) -> Tensor:
        """`forward` for one series ``[symbols, ...]``, from the host and back to it."""
        return self(moved(y[None], device_of(self)))[0].cpu()

    def rows(self, context: Tensor, z: Tensor, added: Tensor) -> Tensor:
        """From z ``[frames, symbols, streams, axes]`` and each stream's added variance."""
        sums = self.weighed(z, self.variances(added), pad(self.points, (0, 1), value=1))
        decided = sums[..., :-1] / sums[..., -1:]
        return torch.cat([context, z.flatten(2), (z - decided).flatten(2), added], dim=2)

    def variances(self, added: Tensor) -> Tensor:
        return self.spreads + added

    def shown_of(self, rows: Tensor) -> Tensor:
        return rows[..., : -self.streams]

    def z(self, rows: Tensor) -> Tensor:
        """``[..., streams, axes]``."""
        size = self.streams * self.axes
        return rows.narrow(-1, self.context, size).unflatten(-1, (self.streams, -1))

    def likelihoods(self, z: Tensor, spreads: Tensor) -> Tensor:
        """``[..., streams, labels]``, up to a factor that the labels share."""
        gaps = (z[..., axis, None] - self.points[..., axis] for axis in range(self.axes))
        distances = sum(gap.square() for gap in gaps)
        logs = torch.log1p(distances / (self.tails * spreads)[..., None])
        logs = (logs * (-(self.tails[:, None] + self.axes) / 2)).clamp(min=-50)
        return logs.exp() + self._least_likelihood

    def weighed(self, z: Tensor, spreads: Tensor, table: Tensor) -> Tensor:
        """The sum of each stream's rows ``[streams, labels, ...]``, weighted by `likelihoods`."""
        table = table if self.shares is None else table * self.shares[..., None]
        is_plain = z.dtype == spreads.dtype == self.points.dtype == torch.float32
        if not (may_use_kernel(z) and is_plain) or z.requires_grad or spreads.requires_grad:
            return torch.einsum("...sl,slo->...so", self.likelihoods(z, spreads), table)

        def of_stream(*tensors: Tensor) -> Tensor:
            rows, scales, points, weights, tail = (part.contiguous().numpy() for part in tensors)
            metric = points, weights, (tail.item() + self.axes) / 2, self._least_likelihood
            return torch.from_numpy(standalone.equalising.weigh(metric, rows, scales))

        streams = z.flatten(0, -3).unbind(1), (self.tails * spreads).flatten(0, -2).unbind(1)
        sums = list(map(of_stream, *streams, self.points, table, self.tails))
        return (torch.stack(sums, 1) if sums[1:] else sums[0]).view(*z.shape[:-1], -1)

    @property
    def _least_likelihood(self) -> float:
        return _LEAST_LIKELIHOOD * math.exp(-self.axes)

    @from_anywhere
    def logits(self, rows: Tensor, corrections: Tensor | None = None) -> Tensor:
        """``[frames, bits]``, from observations."""
        z, spreads = self.corrected(rows, corrections)
        ones = label_bits(self.width, rows.device)
        table = torch.cat([ones, 1 - ones], 1).to(z.dtype).expand(self.streams, -1, -1)
        weights = self.weighed(z, spreads, table)
        weights = weights if self.shares is None else weights + 1e-20  # a bit may never be 1
        return torch.div(*weights.chunk(2, -1)).log().flatten(1)

    def posteriors(self, rows: Tensor, corrections: Tensor | None = None) -> Tensor:
        """``[frames, symbols, streams, labels]``, up to a factor that the labels share."""
        likelihoods = self.likelihoods(*self.corrected(rows, corrections))
        return likelihoods if self.shares is None else likelihoods * self.shares

    def corrected(self, rows: Tensor, corrections: Tensor | None) -> tuple[Tensor, Tensor]:
        """The arguments of `likelihoods`, from observations and what a network adds to them."""
        z, spreads = self.z(rows), self.variances(rows[..., -self.streams :])
        if corrections is None:
            return z, spreads
        by_stream = corrections[..., : self.corrections].unflatten(-1, (self.streams, -1))
        return z + by_stream[..., 1:], spreads * by_stream[..., 0].clamp(-12, 12).exp()

    @torch.no_grad()
    def choose_metric(self, observe: Callable[[slice], Tensor], bits: Tensor) -> float:
        """Take the tails and the scale that give each stream its highest rate, and return the rate.

        `observe` gives ``[1, symbols, values]`` for a slice of the rows of `bits`.
        """
        self.tails.fill_(_TAILS[-1])
        self.spreads.fill_(1)
        sample = slice(None, None, -(-len(bits) * 2**self.width // 2**19))
        rows, sent = observe(sample), bits[sample]
        trials, losses = torch.tensor(list(product(_TAILS, self.scales))), []
        for tails, spread in trials.tolist():
            self.tails.fill_(tails)
            self.spreads.fill_(spread)
            nats = softplus(self.logits(rows).view(sent.shape) * (1 - 2 * sent))
            # Where no error shows, nothing speaks for less noise than was measured.
            doubt = 4 * abs(1 - spread / self.usual_scale) / len(sent)
            losses.append(nats.mean(0).view(self.streams, -1).sum(1) + doubt)
        least, best = torch.stack(losses).min(0)
        self.tails.copy_(trials[best.cpu(), 0])
        self.spreads.copy_(trials[best.cpu(), 1])
        return 1 - float(least.sum()) / (sent.shape[1] * math.log(2))


@untraced
def label_bits(width: int, device: torch.device) -> Tensor:
    """``[labels, width]``, the reverse of `labels_of`."""
    places = torch.arange(width - 1, -1, -1, device=device)
    return torch.arange(1 << width, device=device)[:, None] >> places & 1


def labels_of(bits: Tensor, width: int) -> Tensor:
    """Each `width` bits along the last axis as a number, the first bit highest."""
    columns = bits.unflatten(-1, (bits.shape[-1] // width, width)).int().unbind(-1)
    return reduce(lambda label, bit: bit.add(label, alpha=2), columns).long()


def label_shares(labels: Tensor, width: int) -> Tensor | None:
    """`Receiver.shares` for ``[symbols, streams]``, or None if chance explains them."""
    shares = torch.stack([stream.bincount(minlength=2**width) for stream in labels.T]) / len(labels)
    lack = width * math.log(2) - float(torch.special.entr(shares).sum(1).mean())
    by_chance = (2**width + 6 * 2 ** (width / 2) + 12) / (2 * len(labels))
    return shares.float() if lack > _LEAST_SHAPING * width + by_chance else None


def stream_width(bits: int) -> int:
    """The largest equal groups of a symbol's bits whose labels can all be listed."""
    return max(width for width in range(1, MOST_BITS_IN_A_STREAM + 1) if bits % width == 0)
