"""A logit for each sent bit, for any other decoder."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError, whole_number
from neuralpolar.devices import precision
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models import base
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.modes import is_exported
from neuralpolar.tensors import TensorLike, as_tensor, origin, plottable, without_autocast

# A longer series is taken in pieces, which overlap by far more than any window or equaliser.
_PIECE, _OVERLAP = 2**14, 2**11


@without_autocast()
def equalise(model: Model, y: TensorLike, n: int | None = None) -> Tensor:
    """The logit of each sent bit, given the outputs and no code. See `npl.equalise`."""
    base.check_model(model)
    layout = model.layout
    if n is None and layout.variable_length:
        raise InputError("y does not tell how many bits this channel was sent; give n")
    n = whole_number("n", _bits_in(layout, as_tensor("y", y)) if n is None else n, 1)
    outputs, batch = base.checked_outputs(model, y, n)
    base.check_values(model, outputs)
    if (receiver := model.fitted_receiver) and layout.slot:
        if receiver.rotations > 1 and not receiver.has_observed(outputs):
            raise InputError("without pilots only a code tells a slot's phase; use Decoder.soft")
        outputs = receiver(outputs)
    if is_exported():  # torch.compile can break its graph, and so takes every model
        check_traceable(model)
        return model.bit_logits(outputs)[:, :n].float().reshape(*batch, n)
    logits = outputs.real.new_empty(len(outputs), n, dtype=torch.float32)
    if not len(outputs):
        return logits.view(*batch, n).to(origin(y))
    with torch.set_grad_enabled(torch.is_grad_enabled() and outputs.requires_grad):
        for part in model.parts(outputs, n, None):
            pieces = part.y.split(base.frames_at_once(part.model, n, outputs.device))
            is_whole = layout.variable_length or outputs.shape[1] <= _PIECE
            logits_of = part.model.bit_logits if is_whole else partial(_in_pieces, part.model)
            by_piece = list(map(logits_of, pieces))
            logits[part.rows] = torch.cat(by_piece)[:, :n].float()
    return plottable(logits.view(*batch, n).to(origin(y)))


class Equalising(LLR):
    """The usual way to deal with memory: `equalise` first, then decode as if there were none.

    Args:
        model: Gives the logits.
        check_node: As for `models.LLR`.

    Examples:
        >>> model = npl.Equalising(npl.load("ising-trellis"))
        >>> round(npl.capacity(npl.channels.Ising(), model=model).information_rate, 2)
        0.36
    """

    def __init__(self, model: Model, check_node: str = "exact") -> None:
        super().__init__(check_node)
        base.check_model(model)
        if model.layout.variable_length or model.process:
            raise InputError("equalising needs uniform input, and one output for each symbol sent")
        self.inner, self.layout, self.alphabet_size = model, model.layout, model.alphabet_size
        self.width = model.width
        self.front_end, self.provenance = model.front_end, model.provenance

    @property
    def fitted_receiver(self) -> Receiver | None:
        return self.inner.fitted_receiver

    def channel_logits(self, y: Tensor, wide: bool) -> Tensor:
        return self.inner.bit_logits(y, wide).to(precision(wide, y))

    def time_trellis(self) -> Callable[[Tensor], Tensor] | None:
        return self.inner.time_trellis()

    def label_likelihoods(self, y: Tensor, mean_power: float) -> Tensor:
        return self.inner.label_likelihoods(y, mean_power)


def bitwise(model: Model) -> Model:
    """The model that decodes an interleaved code, whose neighbours are not those in time."""
    return model if model.is_classical else Equalising(model)


def check_traceable(model: Model) -> None:
    """Refuse a model whose work depends on the values of its outputs."""
    if model.layout.variable_length:
        raise InputError(
            "a model for deletions or insertions cannot be exported, since each word's length "
            "shapes its trellis; run it in Python"
        )
    if model.layout.slot:
        raise InputError(
            "a model for OFDM slots cannot be exported, since it searches for each slot's gains; "
            "export Decoder(code, models.LLR()), and give that the logits of equalise"
        )


def _bits_in(layout: Layout, y: Tensor) -> int:
    """The number of bits that were sent for outputs of this shape."""
    if slot := layout.slot:
        slots = y.shape[-2] // slot.symbols if y.ndim > 1 else 1
        return layout.bits_per_symbol * slot.data * max(1, slots)
    return layout.bits_per_symbol * y.shape[max(-y.ndim, -1 - len(layout.shape))] if y.ndim else 1


def _in_pieces(model: Model, y: Tensor) -> Tensor:
    """The logits of a long series, from overlapping pieces."""
    bits, pieces = model.layout.bits_per_symbol, []
    for start in range(0, y.shape[1], _PIECE):
        first = max(0, start - _OVERLAP)
        logits = model.bit_logits(y[:, first : start + _PIECE + _OVERLAP])
        pieces.append(logits[:, (start - first) * bits :][:, : _PIECE * bits])
    return torch.cat(pieces, 1)
