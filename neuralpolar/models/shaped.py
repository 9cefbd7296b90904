"""Decoding a shaped code with a model that was trained on a recording of shaped symbols."""

from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from neuralpolar.channels.base import IMPOSSIBLE
from neuralpolar.channels.inputs import MAX_STATES, InputProcess
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models.base import Model
from neuralpolar.models.trellis import TrellisModel

# The bits a symbol that a law of smaller groups may lose.
_LOSS = 0.02


def symbol_process(model: Model) -> InputProcess | None:
    """The law of the symbols that its receiver was fitted to, if they were not equally frequent.

    The state is the bits so far in a group, such as one axis of QAM. Groups are taken to be
    independent and alike, and are the shortest for which that holds or else the longest that fit.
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
    odds = _conditional((law * 2**14).round().clamp(min=1))
    table = (odds / odds.sum(1, keepdim=True))[..., None] * _steps(len(odds), odds.device)
    return InputProcess(table, 0 if len(odds) > 1 else None)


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


class Shaped(TrellisModel):
    """The trellis of `symbol_process`, weighted by the model's posterior of each symbol."""

    def __init__(self, model: Model, process: InputProcess) -> None:
        super().__init__(process.states)
        self.inner, self.process, self.layout = model, process, model.layout
        self.has_memory = process.states > 1
        self.front_end, self.provenance = model.front_end, model.provenance

    @property
    def fitted_receiver(self) -> Receiver | None:
        return self.inner.fitted_receiver

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        receiver, depth = cast(Receiver, self.fitted_receiver), self.states.bit_length()
        posteriors = receiver.posteriors(rows := receiver(y), self.inner.receiver_corrections(rows))
        weights = _grouped(posteriors, depth).flatten(1, 3)
        logs = _conditional(weights).to(dtype).clamp(min=1e-30).log().log_softmax(-1)
        numbers = torch.arange(1, self.states + 1, device=y.device)
        is_due = numbers >> torch.arange(depth, device=y.device)[:, None] == 1
        is_open = is_due[..., None, None] & _steps(self.states, y.device).bool()
        sections = torch.where(is_open, logs[:, :, None, :, :, None], IMPOSSIBLE)
        return sections.flatten(1, 2).transpose(2, 3)


def for_process(model: Model, process: InputProcess | None) -> Model:
    """The model for a code with this input process: as it is, or in its `Shaped` form."""
    is_own = process is not None and not model.process and symbol_process(model) == process
    return Shaped(model, process) if process and is_own else model
