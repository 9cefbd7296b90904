"""Models built from a channel's known law."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralpolar.channels.base import IMPOSSIBLE, Channel
from neuralpolar.channels.inputs import InputProcess, input_states
from neuralpolar.channels.sources import Layout
from neuralpolar.checks import InputError
from neuralpolar.models.base import Model
from neuralpolar.models.learned import LearnedModel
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


class JointTrellis(TrellisModel):
    """The trellis whose state is that of a channel's model and that of an input process."""

    def __init__(self, inner: Trellis | LLR, process: InputProcess) -> None:
        super().__init__(getattr(inner, "states", 1) * process.states)
        self.inner, self.process, self.alphabet_size = inner, process, inner.alphabet_size
        self.log_section = process.section().log().clamp(min=IMPOSSIBLE)

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        if isinstance(self.inner, Trellis):
            own = self.inner.log_sections(y, dtype)
        else:
            logits = self.inner.logits(y, dtype == torch.float64)
            own = logsigmoid(torch.stack([-logits, logits], dim=-1))[..., None, None]
        joint = own[..., None, :, None] + self.log_section.to(own)[:, None, :, None, :]
        return joint.flatten(-2).flatten(-3, -2)


class _InputTrellis(TrellisModel):
    def __init__(self, process: InputProcess, layout: Layout) -> None:
        super().__init__(process.states)
        self.layout, self.log_section = layout, process.section().log().clamp(min=IMPOSSIBLE)

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        bits = y.shape[1] * self.layout.bits_per_symbol
        return self.log_section.to(y.device, dtype).expand(len(y), bits, -1, -1, -1)


def prior_of(model: Model) -> Model:
    """What a model with an input process knows of u without y: learned if it can be, else exact."""
    assert model.process is not None
    if isinstance(model, LearnedModel) and hasattr(model, "input_reader"):
        return model.prior()
    return _InputTrellis(model.process, model.layout)


def analytic(channel: Any, process: InputProcess | None = None) -> Model:
    """The exact model: logits if the channel and its input are memoryless, otherwise a trellis.

    Args:
        channel: One of the simulators.
        process: The input, if it is not uniform.
    """
    states = _known(channel).states
    name = type(channel).__name__
    if states is None:
        raise InputError(f"{name} has no finite trellis, so no exact decoder; train a model on it")
    if states * input_states(process) > MAX_STATES:
        raise InputError(
            f"this {name} has more than the {MAX_STATES} trellis states that can be decoded; "
            "train a model on it"
        )
    if states == 1:
        return memoryless(channel, process=process)
    trellis = Trellis(channel, states)
    return JointTrellis(trellis, process) if process else trellis


def memoryless(
    channel: Any, check_node: str = "exact", process: InputProcess | None = None
) -> Model:
    """The best model that ignores the channel's memory: it reads each output as one logit."""
    if input_states(process) > 1 and process:
        if check_node != "exact":
            raise InputError(f"check_node={check_node!r} does not apply to an input with memory")
        return JointTrellis(LLR(check_node, _known(channel)), process)
    return LLR(check_node, _known(channel), process)


def _known(channel: Any) -> Channel:
    if not isinstance(channel, Channel):
        raise InputError(
            "this channel has no known law or trellis, so no exact decoder; train a model on it"
        )
    return channel
