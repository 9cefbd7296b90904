"""A logit for each sent bit, for any other decoder."""

import torch
from torch import Tensor

from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError, whole_number
from neuralpolar.devices import moved, precision, with_doubles
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models.base import (
    Model,
    check_model,
    check_values,
    checked_outputs,
    frames_at_once,
)
from neuralpolar.models.llr import LLR
from neuralpolar.models.nodes import LogitNodes
from neuralpolar.models.trellis import TrellisModel, forward_algorithm
from neuralpolar.modes import is_exported, repeated
from neuralpolar.tensors import (
    TensorLike,
    as_tensor,
    is_compilable,
    origin,
    plottable,
    without_autocast,
)

# A longer series is taken in pieces, which overlap by far more than any window or equaliser.
_PIECE, _OVERLAP = 2**14, 2**11


@without_autocast()
def equalise(model: Model, y: TensorLike, n: int | None = None) -> Tensor:
    """The logit of each sent bit, given the outputs and no code. See `npl.equalise`."""
    check_model(model)
    layout = model.layout
    if n is None and layout.variable_length:
        raise InputError("y does not tell how many bits this channel was sent; give n")
    n = whole_number("n", _bits_in(layout, as_tensor("y", y)) if n is None else n, 1)
    outputs, batch = checked_outputs(model, y, n)
    check_values(model, outputs)
    if (receiver := model.fitted_receiver) and layout.slot:
        if receiver.rotations > 1 and not receiver.has_observed(outputs):
            raise InputError("without pilots only a code tells a slot's phase; use Decoder.soft")
        outputs = receiver(outputs)
    if is_exported():  # torch.compile can break its graph, and so takes every model
        check_traceable(model)
        return _logits(model, outputs)[:, :n].float().reshape(*batch, n)
    logits = outputs.real.new_empty(len(outputs), n, dtype=torch.float32)
    if not len(outputs):
        return logits.view(*batch, n).to(origin(y))
    with torch.set_grad_enabled(torch.is_grad_enabled() and outputs.requires_grad):
        for part in model.parts(outputs, n, None):
            pieces = part.y.split(frames_at_once(part.model, n, outputs.device))
            is_whole = layout.variable_length or outputs.shape[1] <= _PIECE
            by_piece = [
                (_logits if is_whole else _in_pieces)(part.model, piece) for piece in pieces
            ]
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
        check_model(model)
        if model.layout.variable_length or model.process:
            raise InputError("equalising needs uniform input, and one output for each symbol sent")
        self.inner, self.layout, self.alphabet_size = model, model.layout, model.alphabet_size
        self.width = model.width
        self.front_end, self.provenance = model.front_end, model.provenance

    @property
    def fitted_receiver(self) -> Receiver | None:
        return self.inner.fitted_receiver

    def channel_logits(self, y: Tensor, wide: bool) -> Tensor:
        logits = _logits(self.inner, y, wide)
        return logits.to(precision(wide, y))


def bitwise(model: Model) -> Model:
    """What decodes an interleaved code, whose bits' neighbours are not those in time."""
    return model if isinstance(model, LLR) else Equalising(model)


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
    bits, pieces = model.layout.bits_per_symbol, []
    for start in range(0, y.shape[1], _PIECE):
        first = max(0, start - _OVERLAP)
        logits = _logits(model, y[:, first : start + _PIECE + _OVERLAP])
        pieces.append(logits[:, (start - first) * bits :][:, : _PIECE * bits])
    return torch.cat(pieces, 1)


def _logits(model: Model, y: Tensor, wide: bool = True) -> Tensor:
    if isinstance(model, TrellisModel) and isinstance(spec := model.node_spec(), LogitNodes):
        return spec.inputs(y)
    if not isinstance(model, TrellisModel):
        return model.soft_decision(model.embed(y))
    sections = model.embed(y, wide)
    if is_compilable(sections) and not sections.requires_grad:
        from neuralpolar.backends.kernels.standalone.marginals import (
            bit_logits,  # Numba loads slowly
        )

        return torch.from_numpy(bit_logits(sections.contiguous().numpy()))
    sections = sections.to(with_doubles(y.device)).double()
    steps = sections.sum(2).transpose(0, 1)
    before, after = _forward_pass(steps)[0], _forward_pass(steps.flip(0).mT)[0].flip(0)
    weights = torch.einsum("nfi,fnbij,nfj->fnb", before, sections, after).clamp(min=1e-300).log()
    return moved(weights[..., 1] - weights[..., 0], y.device)


@repeated()
def _forward_pass(steps: Tensor) -> tuple[Tensor]:
    """On reversed steps it is also the backward pass, so an export traces it once for both."""
    return (forward_algorithm(steps).states[:-1],)
