"""Models built from a channel's known law."""

from collections.abc import Iterator
from pkgutil import resolve_name

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from neuralpolar.channels.base import Channel, is_users, with_precision
from neuralpolar.channels.inputs import InputProcess, input_states
from neuralpolar.channels.layout import Layout, layout_of
from neuralpolar.checks import InputError
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.models.base import Model, Part
from neuralpolar.models.learned import learned_prior
from neuralpolar.models.llr import LLR
from neuralpolar.models.prior import Prior
from neuralpolar.models.trellis import MAX_STATES, TrellisModel, with_input

# What dropping unlikely drifts may add to the FER on a channel that deletes, by default.
DRIFT_TOLERANCE = 1e-5


class Trellis(TrellisModel):
    """The SCT model of a finite-state channel."""

    def __init__(self, channel: Channel, states: int) -> None:
        super().__init__(states)
        self.channel, self.layout = channel, layout_of(channel)
        self.alphabet_size = channel.alphabet_size

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return self.channel.log_sections(with_precision(y, dtype))


class JointTrellis(TrellisModel):
    """The trellis whose state is that of a channel's model and that of an input process."""

    def __init__(self, inner: TrellisModel | LLR, process: InputProcess) -> None:
        super().__init__(inner.states * process.states)
        self.inner, self.process, self.alphabet_size = inner, process, inner.alphabet_size
        self.layout = inner.layout

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        if isinstance(self.inner, TrellisModel):
            sections = self.inner.log_sections(y, dtype)
        else:
            logits = self.inner.logits(y, dtype == torch.float64)
            sections = logsigmoid(torch.stack([-logits, logits], dim=-1))[..., None, None]
        assert self.process
        return with_input(sections, self.process)


class _InputTrellis(TrellisModel):
    """`Prior` in the fast arithmetic of other trellises. It ignores y, whatever its form."""

    def __init__(self, prior: Prior, layout: Layout) -> None:
        super().__init__(prior.states)
        self.prior, self.layout = prior, layout
        # The caller's y is checked against `layout`, but a part holds one plain value a bit.
        self.on_bits = _InputTrellis(prior, Layout()) if layout != Layout() else None

    def check_wrapping(self, wrapping: Wrapping) -> None:
        pass

    def parts(
        self, y: Tensor, n: int, wrapping: Wrapping | None, wide: bool = False
    ) -> Iterator[Part]:
        yield Part(slice(None), self.on_bits or self, torch.zeros(len(y), n, device=y.device))

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return self.prior.log_sections(y[:1], dtype).expand(y.shape[0], -1, -1, -1, -1)


def prior_of(model: Model, block: int | None = None) -> Model:
    """The model of u without y, for a model with an input process: learned, or else exact.

    Hard constraints need the exact one. The process starts afresh after every `block` bits.
    """
    assert model.process is not None
    if not model.process.is_constrained and (learned := learned_prior(model)):
        return learned
    layout = receiver.observed if (receiver := model.fitted_receiver) else model.layout
    return _InputTrellis(Prior(model.process, block), layout)


def analytic(
    channel: object, process: InputProcess | None = None, *, tolerance: float = 0
) -> Model:
    """The exact model: logits if the channel and its input are memoryless, otherwise a trellis.

    Args:
        channel: One of the simulators.
        process: The input, if it is not uniform.
        tolerance: For a channel that deletes or inserts: drop unlikely drifts, which is faster and
            adds at most this to the FER.

    Examples:
        >>> npl.models.analytic(npl.channels.ISI(memory=3)).states
        8
    """
    if (channel := _known(channel)).variable_length:
        return resolve_name("neuralpolar.deletion.exact:WholeWord")(channel, process, tolerance)
    states = channel.states
    name = type(channel).__name__
    if states is None:
        hint = ", or give its class states = 1 if it has no memory" * is_users(type(channel))
        raise InputError(
            f"{name} has no finite trellis, so no exact decoder; train a model on it{hint}"
        )
    if states * input_states(process) > MAX_STATES:
        raise InputError(
            f"this {name} has more than the {MAX_STATES} trellis states that can be decoded; "
            "train a model on it"
        )
    if states == 1:
        return memoryless(channel, process=process)
    trellis = Trellis(channel.for_input(process) if process else channel, states)
    return JointTrellis(trellis, process) if process else trellis


def memoryless(
    channel: Channel, check_node: str = "exact", process: InputProcess | None = None
) -> Model:
    """The best model that ignores the channel's memory: it reads each output as one logit."""
    if _known(channel).variable_length:
        raise InputError("the outputs of this channel do not line up with its inputs; use sct")
    if not channel.has_logits:
        raise InputError(f"this {type(channel).__name__} has no known logits; train a model on it")
    channel = channel.for_input(process) if process else channel
    if input_states(process) > 1 and process:
        if check_node != "exact":
            raise InputError(f"check_node={check_node!r} does not apply to an input with memory")
        return JointTrellis(LLR(check_node, channel), process)
    return LLR(check_node, channel, process)


def _known(channel: object) -> Channel:
    if not isinstance(channel, Channel):
        raise InputError(
            "this channel has no known law or trellis, so no exact decoder; train a model on it"
        )
    return channel
