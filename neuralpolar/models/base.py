"""The interface between the tree walks and the arithmetic."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from neuralpolar.backends.program.program import SpecialNode
from neuralpolar.channels.base import PADDING, Channel, is_users, named_arguments, with_precision
from neuralpolar.channels.inputs import InputProcess
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import Config, InputError, instance_of
from neuralpolar.codes.placement import Stage
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.devices import CPU, moved, working_bytes
from neuralpolar.equalisers.receiver import Receiver, Synchroniser
from neuralpolar.models.nodes import NodeSpec
from neuralpolar.tensors import TensorLike, as_tensor, check_numbers, is_checked, working_device

if TYPE_CHECKING:
    from neuralpolar.equalisers.shortener import Shortener

# At its peak, a walk holds about this many times the root's embeddings.
_COPIES = 3
NODE_FUNCTIONS = ("check_node", "bit_node", "soft_decision", "cost")
_Model = TypeVar("_Model", bound="Model")


@dataclass(frozen=True)
class Part:
    """Some frames of a batch, the model that walks them, and what that model takes for y."""

    rows: slice | Tensor
    model: "Model"
    y: Tensor


class Model(nn.Module, ABC):
    """The paper's E, F, G and H. The walks never look inside an embedding.

    The node functions take any leading axes, followed by the axes of one embedding.

    Attributes:
        has_memory: Whether `left` and `right` must be neighbours in time. Without memory, the
            embeddings of a node are independent given its bits.
        layout: The form of the outputs that `embed` takes.
        alphabet_size: Outputs must be 0, 1, ... up to one below this; None if any number will do.
        width: Roughly the floats held for each position while a node is computed. It sizes batches.
        process: The input that the model's posteriors assume; None for uniform bits.
        is_classical: Whether an embedding is the logit of one bit, as in `LLR`.
        architecture: The name under which files and tables know the class, if it has one.
        provenance: Plain values that say how it was trained.
        front_end: What brings a raw recording into the form that the model was trained on.
    """

    has_memory: bool = True
    layout: Layout = Layout()
    alphabet_size: int | None = None
    width: int = 1
    process: InputProcess | None = None
    architecture: ClassVar[str] = ""
    is_classical: ClassVar[bool] = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Note the arguments of a user's class, with which its file will make it again."""
        model = super().__new__(cls)
        if is_users(cls):
            vars(model)["_arguments"] = named_arguments(cls, args, kwargs)
        return model

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.provenance: Config = {}
        self.front_end: Synchroniser | None = None
        # It shows where a model without weights has been moved to.
        self.register_buffer("_whereabouts", torch.empty(0, device=CPU), persistent=False)

    @abstractmethod
    def embed(self, y: Tensor, wide: bool = False) -> Tensor:
        """E: map outputs ``[frames, symbols, ...]`` to embeddings ``[frames, bits, ...]``.

        `wide` asks for the widest range of logits that the model can give, at some cost in speed.
        """

    @abstractmethod
    def check_node(self, left: Tensor, right: Tensor) -> Tensor:
        """F: the embedding of the XOR of two bits."""

    @abstractmethod
    def bit_node(self, left: Tensor, right: Tensor, bit: Tensor) -> Tensor:
        """G: the embedding of the right bit, given the XOR `bit` of the two."""

    @abstractmethod
    def soft_decision(self, embedding: Tensor) -> Tensor:
        """H: the logit, log P(1) / P(0)."""

    def sum_of(self, left: Tensor, right: Tensor) -> Tensor:
        """The symbol that `check_node` describes. A model of a larger field replaces the XOR."""
        return left ^ right

    def left_of(self, total: Tensor, right: Tensor) -> Tensor:
        """The reverse of `sum_of`."""
        return total ^ right

    def cost(self, against: Tensor) -> Tensor:
        """What a path pays, in nats, for a decision with the logit `against` it."""
        return nn.functional.softplus(against)

    def shortcuts(self, list_size: int) -> frozenset[SpecialNode]:
        """The kinds of subtree that this model may decide at once, without walking them."""
        return frozenset()

    @property
    def fitted_receiver(self) -> Receiver | None:
        """The conventional receiver whose observations `embed` takes as well as raw outputs."""
        return None

    @property
    def shortener(self) -> "Shortener | None":
        """The least-squares trellis whose decisions a network reads, if it started from one."""
        return cast("Shortener | None", self._modules.get("shortener"))

    @property
    def is_on_host(self) -> bool:
        """Whether a model without weights has not been moved to a GPU."""
        return cast(Tensor, self._buffers["_whereabouts"]).is_cpu

    def receiver_corrections(self, observations: Tensor) -> Tensor | None:
        """What a network adds to those observations, in the form that `Receiver.logits` takes."""
        return None

    def log_posterior(self, x: Tensor, y: Tensor) -> Tensor | None:
        """log P(x | y) for each frame, or None if only a sweep of the whole tree gives it."""
        if self.has_memory:
            return None
        logits = self.soft_decision(self.embed(y)[:, : x.shape[1]])
        return -nn.functional.softplus(logits * (1 - 2 * x)).sum(1)

    def bit_logits(self, y: Tensor, wide: bool = True) -> Tensor:
        """The logit of each sent bit, given the outputs and no code."""
        return self.soft_decision(self.embed(y))

    def label_likelihoods(self, y: Tensor, mean_power: float) -> Tensor:
        """``[frames, groups, labels]``: how likely y is under each label of a group of bits.

        A group is a symbol or one of its axes. A model that knows no points has one for each bit.
        `mean_power` is that of the words, which the noise of a channel may refer to.
        """
        if receiver := self.fitted_receiver:
            corrections = self.receiver_corrections(rows := receiver(y))
            return receiver.likelihoods(*receiver.corrected(rows, corrections)).flatten(1, 2)
        channel = cast(Channel | None, self._modules.get("channel"))
        if channel and channel.known_points() is not None:
            return channel.at_power(mean_power).label_likelihoods(with_precision(y, torch.float32))
        logits = self.bit_logits(y).float()
        return torch.stack([-logits, logits], -1).sigmoid()

    def time_trellis(self) -> Callable[[Tensor], Tensor] | None:
        """If it has a trellis along time: what gives its sections, for a turbo receiver."""
        return None

    def parse_outputs(self, y: TensorLike) -> Tensor:
        """The caller's outputs as a tensor. Words of variable length may come as a ragged list."""
        return (as_words if self.layout.variable_length else as_tensor)("y", y)

    def decoding_stage(self, code: PolarCode, walk: Stage) -> Stage:
        """The stage around the `walk`. A model that can tell wrong codewords checks them in it."""
        return walk

    def node_spec(self) -> NodeSpec | None:
        """The arithmetic as kernels take it, or None if only the tensor path can do it."""
        return None

    def adopt_layout(self, layout: Layout) -> None:
        """Take this layout, if the model is the exact one of a user's channel that states none."""
        channel = self._modules.get("channel")
        if _is_users_channel(channel) and not layout.variable_length:
            self.layout = getattr(channel, "layout", layout)
        for part in self.children():
            if isinstance(part, Model) and (before := part.layout) == self.layout:
                part.adopt_layout(layout)
                self.layout = self.layout if part.layout == before else part.layout

    def check_wrapping(self, wrapping: Wrapping) -> None:
        """Refuse a code that sends more than its polar word, unless `parts` can undo that."""
        raise InputError(wrapping.requirement)

    def parts(
        self, y: Tensor, n: int, wrapping: Wrapping | None, wide: bool = False
    ) -> Iterator[Part]:
        """Bring outputs that do not line up with the word's n bits into a form that does."""
        yield Part(slice(None), self, y)


def with_parts(model: _Model, **modules: nn.Module) -> _Model:
    """A shallow copy, which shares all weights but those of these submodules."""
    other = copy.copy(model)
    vars(other)["_modules"] = vars(model)["_modules"] | modules
    return other


def behaves_as(model: Model, kind: type, functions: Sequence[str]) -> bool:
    """Whether neither a subclass nor the instance replaces any of that kind's arithmetic."""
    inherited = (getattr(type(model), name) is getattr(kind, name) for name in functions)
    return vars(model).keys().isdisjoint(functions) and (type(model) is kind or all(inherited))


def checked_outputs(model: Model, values: TensorLike, n: int) -> tuple[Tensor, torch.Size]:
    """As `output_rows`, but with the rows on the device where the model works."""
    y, batch = output_rows(model, values, n)
    return moved(y, working_device(model, y.device)), batch


def output_rows(model: Model, values: TensorLike, n: int) -> tuple[Tensor, torch.Size]:
    """Check the form of outputs for `n` bits. Return them one frame a row, and the batch shape."""
    is_variable = model.layout.variable_length
    y, receiver = model.parse_outputs(values), model.fitted_receiver
    if receiver and receiver.has_observed(y):
        symbols, slot = receiver.observed.block_shape(n)[0], model.layout.slot
        if y.shape[1] in (symbols, slot and symbols + -symbols % slot.data):
            return y, y.shape[:1]
    if y.ndim and model.layout == Layout() and (y.shape[-1] != n or y.is_complex()):
        model.adopt_layout(_layout_shown(model, y, n))
    block = tuple(y.shape[-1:] or [n]) if is_variable else model.layout.block_shape(n)
    if model.layout.clustered:
        if y.ndim < 2:
            raise InputError(f"y has shape {list(y.shape)}; expected [..., reads, letters]")
        block = tuple(y.shape[-2:])
    if y.shape[-len(block) :] != block:
        raise InputError(
            f"y has shape {list(y.shape)}; for {n} bits this model expects "
            f"[..., {', '.join(map(str, block))}]"
        )
    if y.is_complex() != model.layout.is_complex:
        raise InputError(f"y has dtype {y.dtype}; this model expects {model.layout}")
    batch = y.shape[: -len(block)]
    return y.reshape(math.prod(batch), *block), batch


def _is_users_channel(module: nn.Module | None) -> bool:
    return isinstance(module, Channel) and is_users(type(module))


def _layout_shown(model: Model, y: Tensor, n: int) -> Layout:
    """Guess the layout of a user's channel: the one under which y gives `n` embeddings."""
    is_open = any(map(_is_users_channel, model.modules()))
    for axes in range(1, min(y.ndim, 2) + 1) if is_open and y.numel() else ():
        frame = y.detach()[(0,) * (y.ndim - axes)][None]
        layout = Layout(-(-n // frame.shape[1]), tuple(frame.shape[2:]), y.is_complex())
        with suppress(RuntimeError, ValueError, TypeError, IndexError):
            if model.embed(frame).shape[1] == frame.shape[1] * layout.bits_per_symbol:
                return layout
    return model.layout


def as_words(name: str, values: TensorLike) -> Tensor:
    """As `as_tensor`, but a list of words may be ragged."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "__len__"):
        words = [as_tensor(name, word) for word in values]
        if all(word.ndim == 1 for word in words):
            return pad_sequence([word.float() for word in words], True, PADDING)
    return as_tensor(name, values)


def check_values(model: Model, y: Tensor) -> None:
    """Refuse NaN, and outputs that the model's channel does not have."""
    if not is_checked(y):
        return
    check_numbers(y := y.detach())
    if model.layout.variable_length:
        is_padding = y == PADDING
        if (is_padding[..., :-1] & ~is_padding[..., 1:]).any():
            raise InputError("y goes on after a -1, which marks the end of a word; send 0 and 1")
        y = y * ~is_padding
    if model.alphabet_size is not None:
        outputs = y.float()
        nearest = outputs.round().clamp_(0, model.alphabet_size - 1)
        if (nearest - outputs).abs_().sum():
            raise InputError(
                f"y holds {outputs[outputs != nearest][0].item():g}; this channel's outputs are "
                f"the whole numbers 0 to {model.alphabet_size - 1}"
            )


def is_suspect(model: Model, y: Tensor) -> Tensor:
    """Whether `check_values` may have something to refuse, as a tensor on y's device."""
    if model.alphabet_size is None:
        return y.sum().isnan()
    lowest = PADDING if model.layout.variable_length else 0
    return (y.float().round().clamp_(lowest, model.alphabet_size - 1) != y).any()


def check_model(
    model: object, order: str = "bit_reversed", wrapping: Wrapping | None = None
) -> Model:
    """Return a model, if it is one and can decode a code of this order and wrapping."""
    remedy = "use models.analytic(channel), models.LLR() or load(path)"
    model = instance_of("model", model, Model, remedy)  # type: ignore[type-abstract]
    if wrapping:
        model.check_wrapping(wrapping)
    if order == "natural" and model.has_memory:
        raise InputError(
            "order='natural' does not pair neighbours in time, as a model with memory needs; "
            "use order='bit_reversed'"
        )
    return model


def frames_at_once(
    model: Model, n: int, device: torch.device, paths: int = 1, besides: int = 0
) -> int:
    """How many frames to walk together: on a GPU, as many as `working_bytes` holds.

    `besides` counts the floats that the caller is yet to take there for each position.
    """
    if device.type == "cpu":
        # A long code has more nodes, each with a fixed cost that enough frames must share.
        return max(1, max(2**23, min(512 * n, 2**25)) // (n * paths * model.width))
    floats = _COPIES * paths * (model.width + 1) + besides
    count = max(1, working_bytes(device) // (4 * n * floats))
    spare = max(0, count.bit_length() - 3)  # so that small changes in the memory change nothing
    return count >> spare << spare
