"""Decoding a shaped code with a model that was trained on a recording of shaped symbols."""

from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.channels.inputs import MAX_STATES, InputProcess
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError
from neuralpolar.codes.polar import PolarCode
from neuralpolar.devices import CPU
from neuralpolar.equalisers.receiver import Receiver, label_bits
from neuralpolar.models.base import Model
from neuralpolar.models.prior import log_prior
from neuralpolar.models.trellis import TrellisModel

# The bits a symbol that a law of smaller groups may lose.
_LOSS = 0.02
_UNSEEN = 1e-3


def symbol_process(model: Model, is_strict: bool = True) -> InputProcess | None:
    """The law of the symbols that its receiver was fitted to, if they were not equally frequent.

    The state is the bits so far in a group, such as one axis of QAM. Groups are taken to be
    independent and alike, and are the shortest for which that holds or else the longest that fit.
    If it `is_strict`, it forbids the groups that no point of the constellation has.
    """
    if model.process or not (receiver := model.fitted_receiver) or receiver.shares is None:
        return None
    width, shares = receiver.width, receiver.shares.cpu().double()
    depths = [d for d in range(1, width + 1) if width % d == 0 and 2**d <= MAX_STATES]
    laws = [_grouped(shares, depth).mean((0, 1)) for depth in depths]
    entropies = [torch.special.entr(law).sum() / d for law, d in zip(laws, depths, strict=True)]
    losses = [(entropy - min(entropies)) * width for entropy in entropies]
    law = next(law for law, loss in zip(laws, losses, strict=True) if loss < _LOSS)
    if law.max() < 1.1 / len(law):
        return None
    weights, depth = (law * 2**14).round().clamp(min=1), len(law).bit_length() - 1
    if is_strict and depth > 1:
        weights *= _grouped(~absent_points(receiver), depth).any(1).any(0)
    odds = _conditional(weights)
    odds += ~odds.any(1, keepdim=True)  # no word reaches such a state
    table = (odds / odds.sum(1, keepdim=True))[..., None] * _steps(len(odds), odds.device)
    return InputProcess(table, 0 if len(odds) > 1 else None)


def absent_points(receiver: Receiver) -> Tensor:
    """``[streams, labels]``: those that were never sent, or only borrow another's point."""
    points, shares = receiver.points.cpu(), cast(Tensor, receiver.shares).cpu()
    is_alike = (points[:, :, None] == points[:, None]).all(3)
    return (shares == 0) | (shares < (is_alike * shares[:, None]).amax(2))


def check_points(model: Model, code: PolarCode, remedy: str) -> None:
    """Refuse a code whose words would ask for points that the model's link does not have."""
    if not (receiver := model.fitted_receiver) or receiver.shares is None:
        return
    if (law := code.label_law(width := receiver.width)) is None:
        process = code.process or InputProcess.bernoulli(0.5)
        law = log_prior(process.law(width), label_bits(width, CPU)).exp().numpy()
    asked = (absent_points(receiver).numpy() @ law).max()
    # A recording of strongly shaped symbols may just have missed its rarest points.
    if asked > _UNSEEN or code.process == symbol_process(model, False) != symbol_process(model):
        raise InputError(f"this code would ask for points that the link does not have; {remedy}")


def _grouped(weights: Tensor, depth: int) -> Tensor:
    """From ``[..., labels]`` to ``[..., groups, 2^depth]``, each summed over the other groups."""
    groups = (weights.shape[-1].bit_length() - 1) // depth
    parts = (weights.unflatten(-1, (2 ** (depth * group), 2**depth, -1)) for group in range(groups))
    return torch.stack([part.sum((-3, -1)) for part in parts], -2)


def _conditional(weights: Tensor) -> Tensor:
    """``[..., states, bit]``: the weight of the labels that go on from each state with that bit."""
    levels = range(weights.shape[-1].bit_length() - 1)
    return torch.cat([weights.unflatten(-1, (2**level, 2, -1)).sum(-1) for level in levels], -2)


def _steps(states: int, device: torch.device) -> Tensor:
    """``[state, bit, next state]``: a binary tree whose leaves lead back to its root."""
    bits = torch.arange(2, device=device)
    following = 2 * torch.arange(states, device=device)[:, None] + 1 + bits
    return one_hot(following * (following < states), states)


class SymbolTrellis(TrellisModel):
    """The trellis of a `symbol_process`. Its y is the posterior of each label of each group."""

    def __init__(self, process: InputProcess, bits_per_symbol: int) -> None:
        super().__init__(process.states)
        self.process, self.has_memory = process, process.states > 1
        self.depth = process.states.bit_length()
        self.layout = Layout(bits_per_symbol, (bits_per_symbol // self.depth << self.depth,))

    def weights(self, y: Tensor) -> Tensor:
        """``[frames, groups, labels]``."""
        return y.reshape(y.shape[0], -1, 2**self.depth)

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        logs = _conditional(self.weights(y)).to(dtype).clamp(min=1e-30).log().log_softmax(-1)
        numbers = torch.arange(1, self.states + 1, device=y.device)
        is_due = numbers >> torch.arange(self.depth, device=y.device)[:, None] == 1
        is_open = is_due[..., None, None] & _steps(self.states, y.device).bool()
        sections = torch.where(is_open, logs[:, :, None, :, :, None], IMPOSSIBLE)
        return sections.flatten(1, 2).transpose(2, 3)


class Shaped(SymbolTrellis):
    """The same trellis, with those posteriors from a model."""

    def __init__(self, model: Model, process: InputProcess) -> None:
        super().__init__(process, model.layout.bits_per_symbol)
        self.inner, self.layout = model, model.layout
        self.front_end, self.provenance = model.front_end, model.provenance

    @property
    def fitted_receiver(self) -> Receiver | None:
        return self.inner.fitted_receiver

    def weights(self, y: Tensor) -> Tensor:
        receiver = cast(Receiver, self.fitted_receiver)
        posteriors = receiver.posteriors(rows := receiver(y), self.inner.receiver_corrections(rows))
        return _grouped(posteriors, self.depth).flatten(1, 3)


def for_process(model: Model, process: InputProcess | None) -> Model:
    """The model for a code with this input process: as it is, or in its `Shaped` form."""
    laws = (symbol_process(model, is_strict) for is_strict in (True, False))
    return Shaped(model, process) if process and process in laws else model
