"""Fitting the receiver that suits a link, in closed form."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.sources import Layout
from neuralpolar.devices import with_doubles
from neuralpolar.equalisers.coherent import fit_coherent
from neuralpolar.equalisers.least_squares import MOST_ROWS, Fit, fit_equaliser, knee_for, thinned
from neuralpolar.equalisers.linear import MOST_REACH
from neuralpolar.equalisers.receiver import Receiver, labels_of, receiver_of
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.capture import Capture, aligned_for
from neuralpolar.links.constellations import bits_of, stream_width
from neuralpolar.links.feedback import with_feedback
from neuralpolar.links.ofdm.adaptive import fit_adaptive
from neuralpolar.links.ofdm.observed import Observed
from neuralpolar.links.ofdm.recording import AlignedOFDM
from neuralpolar.models.base import Model
from neuralpolar.models.received import Equalised
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import as_tensor, device_of, without_autocast
from neuralpolar.training.link import Link

SIMULATED_SYMBOLS = 1024
# A simulator's frames have ends, which longer taps would mostly reach beyond.
_SIMULATED_REACH = 48
_WINDOW_OF_ONE_TAP = 1
_RAREST = 0.01


def conventional(model: Model, link: Link, seed: int) -> Equalised | None:
    """The receiver that a trained model is compared with, behind the same front end."""
    if not (receiver := receiver_of(model)) and (fit := fitted(model, link, seed)):
        receiver = fit.receiver
    front_end = getattr(model, "front_end", None)
    return Equalised(receiver.conventional(), front_end, link.provenance()) if receiver else None


@torch.no_grad()
@without_autocast()
def fitted(model: Model, link: Link, seed: int) -> Fit | None:
    """On the link's training part, behind the model's front end and on its device."""
    layout, device = model.layout, with_doubles(device_of(model))
    if model.process or layout.variable_length:
        return None
    if isinstance(link.channel, Capture):
        fit = fitted_to(aligned_for(link.channel, model), device)
    else:
        with link.parts.training.seeded_by(generator := stream(seed, Purpose.SET_UP, device, 1)):
            fit = (_for_slots if layout.slot else _for_series)(layout, link, generator)
    if fit:
        fit.receiver.to(device_of(model))
    return fit


def fitted_to(aligned: Aligned, device: torch.device, has_feedback: bool = False) -> Fit | None:
    rows, width, linear = aligned.rows("training"), aligned.sent.width, None
    if not len(rows):
        return None

    def placed(outputs: np.ndarray, labels: np.ndarray) -> list[Tensor]:
        arrays = outputs, rows, bits_of(labels[rows], width)
        return [as_tensor("y", array).to(device) for array in arrays]

    if not isinstance(aligned, AlignedOFDM):
        outputs, labels, reach = aligned.for_equaliser(MOST_REACH)
        (y, chosen, bits), distinct = placed(outputs, labels), max(1, aligned.distinct(rows))
        linear = fit_equaliser(aligned.layout, y, chosen, bits, width, reach, distinct)
        if knee := knee_for(y[chosen]):
            other = fit_equaliser(aligned.layout, y, chosen, bits, width, reach, distinct, knee)
            linear = other if other and (not linear or other.rate > linear.rate + 0.002) else linear
        if linear and has_feedback and aligned.regularity.lag is None:
            receiver = with_feedback(
                linear.receiver, linear.rate, *thinned(y, chosen, bits, 2 * reach)
            )
            linear = replace(linear, receiver=receiver)
    if len(aligned.layout.shape) == 1:
        linear = _or_coherent(linear, aligned.layout, *placed(aligned.y, aligned.labels))
    if linear and aligned.sent.alphabet.size and linear.receiver.width == width:
        _share_points(linear.receiver, aligned.sent.alphabet)
    return linear


def _share_points(receiver: Receiver, alphabet: np.ndarray) -> None:
    """A label that a constellation lacks is sent as the nearest one, so it may rarely occur."""
    if (shares := receiver.shares) is None:
        return
    for own, points in enumerate(alphabet):
        is_alike = torch.from_numpy(points[:, None] == points).to(shares.device)
        receiver.points[own] = receiver.points[own, (is_alike * (1 + shares[own])).argmax(1)]
    shares.clamp_(min=_RAREST / shares.shape[1])


def _for_series(layout: Layout, link: Link, generator: torch.Generator) -> Fit | None:
    group, count, edge = layout.bits_per_symbol, SIMULATED_SYMBOLS, _SIMULATED_REACH
    drawn = link.parts.training.draw(MOST_ROWS // count, count * group, generator)
    chosen = torch.arange(MOST_ROWS, device=generator.device).view(-1, count)[:, edge:-edge]
    y, bits = drawn.y.flatten(0, 1), drawn.x.reshape(-1, group)[chosen := chosen.flatten()]
    linear = fit_equaliser(layout, y, chosen, bits, stream_width(group), edge)
    return _or_coherent(linear, layout, y, chosen, bits)


def _or_coherent(
    linear: Fit | None, layout: Layout, y: Tensor, rows: Tensor, bits: Tensor
) -> Fit | None:
    """One column of y may be the gain of another."""
    sample = slice(None, None, -(-max(1, len(rows)) // MOST_ROWS))
    y, bits = y[rows[sample]], bits[sample]
    if bits.shape[1] > 10 or len(y) < 128:
        return linear
    if not (receiver := fit_coherent(layout, y, labels_of(bits, bits.shape[1])[:, 0])):
        return linear
    rate = receiver.choose_metric(lambda own: receiver(y[None, own]), bits)
    return linear if linear and linear.rate >= rate else Fit(receiver, _WINDOW_OF_ONE_TAP, rate)


def _for_slots(layout: Layout, link: Link, generator: torch.Generator) -> Fit:
    receiver = fit_adaptive(layout, link.parts.training, generator)
    source = Observed(link.parts.training, receiver, Purpose.TRAINING)
    drawn = source.some(max(1, 2**18 // source.slot_bits), source.slot_bits, generator)
    rows, bits = drawn.y.flatten(0, 1), drawn.x.reshape(-1, receiver.width)
    return Fit(
        receiver, _WINDOW_OF_ONE_TAP, receiver.choose_metric(lambda own: rows[None, own], bits)
    )
