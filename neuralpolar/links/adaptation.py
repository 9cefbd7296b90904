"""A trained model on another link: adapting its receiver, and noticing if it still does not fit."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from neuralpolar.backends.tensor.sweep import against
from neuralpolar.channels.sources import Samples, Source
from neuralpolar.checks import InputError
from neuralpolar.decoding.equalising import equalise
from neuralpolar.devices import with_doubles
from neuralpolar.display import LOG
from neuralpolar.equalisers.receiver import labels_of, receiver_of
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.equalisers.shortening import fit_shortener
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.links.capture import Capture
from neuralpolar.links.ofdm.adaptive import Adaptive
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.models.neural_trellis import NeuralTrellis
from neuralpolar.models.received import Equalised
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import device_of
from neuralpolar.training.fitting import fitted_to
from neuralpolar.training.link import Link

# A receiver that is within this many bits of a new one still fits the link.
STALE = 0.002
_FALLEN = 0.01
# A model that overrates its logits by this many bits a bit loses much of its code's gain.
_OVERRATED = 0.06
_MISSED = 0.2
_ADVICE = "train it on this link, as by npl.train(link, model)"
_BITS, _BLOCK, _FRAMES, _STATES = 2**16, 1024, 500, 8


@torch.no_grad()
def adapted(model: Model, link: Link, order: str = "bit_reversed") -> Model:
    """The model, or a receiver that is fitted to the recording's training part if that does better.

    What the networks have learned holds for the old response, so a new receiver goes without them.
    It may be a least-squares trellis, unless the code's `order` or the model asks for logits.
    """
    provenance, capture = getattr(model, "provenance", {}), link.channel
    if not isinstance(capture, Capture) or "capture" not in provenance or model.process:
        return model
    is_alike = capture.aligned.layout.bits_per_symbol == model.layout.bits_per_symbol
    if link.is_described_by(provenance) or not is_alike:
        return model
    # A model that does as well as ever, and the conventional receiver, only meet a new equaliser.
    before, front, device = _rate(model, link), capture.aligned.front_end, device_of(model)
    has_fallen = before < provenance.get("information_rate", -math.inf) - _FALLEN
    if not (fit := fitted_to(capture.aligned, with_doubles(device), has_fallen)):
        return model
    found: list[Any] = [Equalised(fit.receiver, front, provenance).to(device)]
    if (old := receiver_of(model)) and old.shares is not None:  # a shaped code rests on them
        fit.receiver.shares = old.shares if old.width == fit.receiver.width else fit.receiver.shares
    elif has_fallen and not (
        order == "natural" or isinstance(model, LLR) or fit.receiver.follows_fading
    ):
        generator = stream(0, Purpose.SET_UP, device)
        if shortener := fit_shortener(fit.receiver.layout, link.parts.training, _FRAMES, generator):
            found.append(
                trellis_of(shortener.resized(shortener.depth, min(_STATES, 2**shortener.depth)))
            )
            found[-1].to(device).front_end, found[-1].provenance = front, provenance
    after, fresh = max(((_rate(own, link), own) for own in found), key=lambda own: own[0])
    if after <= before + STALE:
        return model
    LOG.info("the link has changed: a new receiver has a rate of %.3f, not %.3f", after, before)
    return fresh


def trellis_of(shortener: Shortener) -> NeuralTrellis:
    """The least-squares trellis as a model."""
    with torch.random.fork_rng([]):
        model = NeuralTrellis(shortener.states, 0, 1, 1, layout=shortener.layout)
        model.start_behind(shortener)
    return model


def _rate(model: Model, link: Link) -> float:
    try:
        source = link.observed_by(model).training
    except InputError:  # its front end finds no signal here
        return -math.inf
    generator = stream(0, Purpose.VALIDATION, device_of(model))
    n = source.longest_block(_BLOCK)
    rate = information_rate(model, source, n, 2 * _BITS // n, generator).information_rate
    return -math.inf if math.isnan(rate) else rate


@torch.no_grad()
def warn_if_misfit(name: str, model: Model, link: Link, n: int) -> None:
    """If a learned model is far surer of the sent bits than it is right."""
    provenance = getattr(model, "provenance", {})
    if "channel" not in provenance or model.layout.variable_length or link.is_known_to(provenance):
        return
    source: Source = link.observed_by(model).design
    generator = stream(0, Purpose.VALIDATION, device_of(model), 1)
    with source.seeded_by(generator):
        n = source.longest_block(n) if link.is_recorded or not receiver_of(model) else n
        drawn = source.some(max(4, _BITS // n), n, generator)
    message = misfit(equalise(model, drawn.y, n), drawn.x) if len(drawn.x) > 1 else None
    if not message and isinstance(receiver := receiver_of(model), Adaptive):
        message = _missed_gain(receiver, drawn)
    if message:
        warnings.warn(f"{name} does not fit this link: {message}", stacklevel=3)


def _missed_gain(receiver: Adaptive, drawn: Samples) -> str | None:
    """A gain that the prior lacks passes for noise, but unlike noise it is alike on neighbours."""
    if (count := drawn.x.shape[1] // receiver.width) < 16:
        return None
    labels, rows = (
        labels_of(drawn.x[:, : count * receiver.width], receiver.width),
        drawn.y[:, :count].cpu(),
    )
    sent = receiver.constellation[labels.cpu()]
    errors = (torch.view_as_complex(receiver.z(rows)[:, :, 0].contiguous()) - sent) / torch.sgn(
        sent
    )
    errors = torch.sgn(errors) * (errors.abs() * rows[..., -1].rsqrt()).clamp(max=3)
    share = float(
        (errors[:, 1:] * errors[:, :-1].conj()).mean().abs() / errors.abs().square().mean()
    )
    if share < _MISSED:
        return None
    return f"its prior misses changes of the gain that make {share:.0%} of the noise; {_ADVICE}"


def misfit(logits: Tensor, bits: Tensor, least: float = 0) -> str | None:
    """What to say of logits ``[frames, n]`` that are far too sure, and promise `least` or more."""
    logits = logits.clamp(-30, 30)
    lost = softplus(against(logits, bits)).mean(1) / math.log(2)
    expected = (softplus(logits) - logits * logits.sigmoid()).mean(1) / math.log(2)
    excess = lost - expected
    if (
        1 - expected.mean() < least
        or not excess.mean() > _OVERRATED + 2 * excess.std() / len(excess) ** 0.5
    ):
        return None
    return (
        f"its logits promise {1 - expected.mean():.2f} bits per bit and deliver "
        f"{1 - lost.mean():.2f}; {_ADVICE}"
    )
