"""Models built from a channel's known law."""

from typing import Any

import torch
from torch import Tensor

from neuralpolar.channels.base import Channel
from neuralpolar.checks import InputError
from neuralpolar.models.base import Model
from neuralpolar.models.llr import LLR
from neuralpolar.models.trellis import MAX_STATES, TrellisModel


class Trellis(TrellisModel):
    """The SCT model of a finite-state channel."""

    def __init__(self, channel: Channel, states: int) -> None:
        super().__init__(states)
        self.channel = channel
        self.alphabet_size = channel.alphabet_size

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return self.channel.log_sections(y.to(dtype))


def analytic(channel: Any) -> Model:
    """The exact model of a channel: logits if it is memoryless, and otherwise its trellis."""
    states = _known(channel).states
    name = type(channel).__name__
    if states is None:
        raise InputError(f"{name} has no finite trellis, so no exact decoder; train a model on it")
    if states > MAX_STATES:
        raise InputError(
            f"this {name} has more than the {MAX_STATES} trellis states that can be decoded; "
            "train a model on it"
        )
    return memoryless(channel) if states == 1 else Trellis(channel, states)


def memoryless(channel: Any, check_node: str = "exact") -> LLR:
    """The best model that ignores any memory: each logit comes from its own output alone."""
    return LLR(check_node, _known(channel))


def _known(channel: Any) -> Channel:
    if not isinstance(channel, Channel):
        raise InputError(
            "this channel has no known law or trellis, so no exact decoder; train a model on it"
        )
    return channel
