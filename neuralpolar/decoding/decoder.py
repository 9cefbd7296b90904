"""The public decoder, which composes its stages from what the code and the model supply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from neuralpolar.backends import choice
from neuralpolar.backends.interface import Executable
from neuralpolar.channels.inputs import describe
from neuralpolar.checks import Config, InputError, flag, instance_of, one_of, whole_number
from neuralpolar.codes.nr import NRCode, joined_segments, refuse_frozen
from neuralpolar.codes.placement import Decisions, Stage, frozen_of
from neuralpolar.codes.polar import PolarCode, check_code, placement_of
from neuralpolar.decoding import operator
from neuralpolar.decoding.equalising import bitwise, check_traceable, equalise
from neuralpolar.decoding.silence import check_soft, is_informative
from neuralpolar.decoding.soft import Paths, Soft, SoftList, SoftStage, whole_list
from neuralpolar.decoding.walker import BITS_ON_A_GPU, AdaptiveList, Direct, Walker, blank_decisions
from neuralpolar.devices import CPU, Batches, moved
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models.base import Model, check_model, output_rows
from neuralpolar.models.llr import logit_arithmetic
from neuralpolar.models.matched import check_matchable
from neuralpolar.models.shaped import for_process
from neuralpolar.modes import is_traced, kernels_allowed, untraced
from neuralpolar.tensors import TensorLike, origin, without_autocast, working_device

MAX_LIST_SIZE = 2**16
_Decoder = TypeVar("_Decoder", bound="Decoder")


@dataclass(frozen=True)
class Decoded:
    """Messages ``[..., k]``, and ``[...]``: false where a frame is known to be wrong.

    It then fails its CRC, its outputs tell too little to single out a message, or no deletions and
    insertions lead from its codeword to them.
    """

    message: Tensor
    passed: Tensor


class Decoder(nn.Module):
    """Successive-cancellation decoding with any model, with or without a list.

    With a CRC, the best path that passes it wins; if none passes, the best path does.

    Args:
        code: The code.
        model: An exact or learned model.
        list_size: The number of paths kept.
        backend: "numba" takes compiled kernels on the CPU, "cuda" takes them on an NVIDIA GPU, and
            "torch" takes tensor operations anywhere. "auto" takes the device's kernels if they can
            do the job. A named back end raises an error if it cannot.
        adaptive: Start with one path, and double the list only for frames that fail the CRC. Every
            try may pass a wrong word, so it suits CRCs of 16 bits or more.
        crc_paths: Let only this many of the best paths try the CRC. 5G's CRCs allow for 8.

    Attributes:
        backends_used: The names of the back ends that have decoded for it. `simulate` clears it.

    Examples:
        >>> decoder = npl.Decoder(npl.PolarCode(4, [3]), npl.models.LLR())  # a repetition code
        >>> decoder([2.0, -1.0, 0.5, 0.5]).tolist()
        [1]
    """

    _has_seen_outputs = False
    _direct: Direct | None = None
    _composed: dict[Receiver | None, tuple[Stage, SoftStage]]

    def __init__(
        self,
        code: PolarCode,
        model: Model,
        list_size: int = 1,
        backend: str = "auto",
        *,
        adaptive: bool = False,
        crc_paths: int | None = None,
    ) -> None:
        super().__init__()
        is_walked = not check_code(code).segment  # or else it only gives logits
        is_paired = is_walked and code.interleaver is None
        check_model(model, code.order if is_paired else "bit_reversed", code.wrapping)
        if code.process != for_process(model, code.process).process:
            raise InputError(
                f"the code is for {describe(code.process)}, but the model is for "
                f"{describe(model.process)}; design the code with this model"
            )
        if is_walked:
            check_matchable(model, code.n)
        if code.interleaver is not None:
            bitwise(model)
        self.code = code
        self.model = model
        self.list_size = whole_number("list_size", list_size, 1, MAX_LIST_SIZE)
        self.backend = one_of("backend", backend, choice.BACKENDS)
        self.backends_used: set[str] = set()
        self.adaptive = flag("adaptive", adaptive)
        self.crc_paths = None if crc_paths is None else whole_number("crc_paths", crc_paths, 1)
        if adaptive and not code.crc:
            raise InputError("adaptive decoding needs a code with a CRC, such as crc16")

    def forward(self, y: TensorLike, frozen: TensorLike | None = None) -> Tensor:
        """Map channel outputs ``[..., length]`` to int8 messages ``[..., k]``.

        Args:
            y: The outputs, in the form that the model was made or trained for. Words of
                variable length are padded with -1, or given as a list. A cluster of reads may be
                a list of strings.
            frozen: ``[..., n - k]``, if the encoder was given them.
        """
        if torch.compiler.is_dynamo_compiling():
            return operator.call(self._handle, y, frozen, False)[0]
        if frozen is None and self._direct and (message := self._direct(y)) is not None:
            return message
        return self._decode(y, frozen, False).message

    def checked(self, y: TensorLike, frozen: TensorLike | None = None) -> Decoded:
        """As a call of the decoder, but it also tells which frames are known to be wrong."""
        if torch.compiler.is_dynamo_compiling():
            return Decoded(*operator.call(self._handle, y, frozen, True))
        return self._decode(y, frozen, True)

    @torch.no_grad()
    @without_autocast()
    def soft(self, y: TensorLike, frozen: TensorLike | None = None) -> Soft:
        """As `checked`, with the probability that each message is right and the sent bits' logits.

        Both come from a list of at least eight paths, and from the weight of the paths that it
        dropped. That list takes the tensor path.

        Returns:
            `message` and `passed`; `confidence` ``[...]``; and `logits` ``[..., length]``.

        Examples:
            >>> decoder = npl.Decoder(npl.PolarCode(2, [1]), npl.models.LLR(), list_size=2)
            >>> soft = decoder.soft([3.0, -1.0])
            >>> soft.logits.tolist(), round(soft.confidence.item(), 2)
            ([2.0, 2.0], 0.88)
        """
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.soft)(y, frozen)
        with kernels_allowed(self.backend != "torch"):
            return self._soft(y, frozen)

    @torch.no_grad()
    @without_autocast()
    def paths(self, y: TensorLike, frozen: TensorLike | None = None) -> Paths:
        """The whole list, with each path's metric. It takes the tensor path.

        Returns:
            `messages` ``[..., paths, k]``, the likeliest first; `metrics` ``[..., paths]``, the
                nats by which each falls short of that one; and whether each `passed` the CRC.

        Examples:
            >>> decoder = npl.Decoder(npl.PolarCode(2, [1]), npl.models.LLR(), list_size=2)
            >>> paths = decoder.paths([3.0, -1.0])
            >>> paths.messages.tolist(), paths.metrics.tolist()
            ([[1], [0]], [0.0, 2.0])
        """
        outputs, values, batch = self._observed_rows(y, frozen)
        code, model = self.code, self.model
        if isinstance(code, NRCode):
            if code.segment.k != code.k:
                raise InputError("this 5G code pads or splits its message, so no one list holds it")
            outputs, model = segment_logits(code, model, outputs)[:, 0], logit_arithmetic(model)
        walker = Walker(code.segment or code, model, "torch", None, set())
        columns = whole_list(walker, self.list_size, outputs, values)
        return Paths(*(rows.reshape((*batch, *rows.shape[1:])).to(origin(y)) for rows in columns))

    def _word_stages(self) -> tuple[Stage, SoftStage]:
        """The stages for a single polar word. Another algorithm replaces these."""
        walker = Walker(self.code, self.model, self.backend, self.crc_paths, self.backends_used)
        size = self.list_size
        decide = AdaptiveList(walker, size) if self.adaptive else walker.stage(size)
        if self._has_seen_outputs and not self.adaptive and self.backend in ("auto", "numba"):
            self._direct = Direct(walker, size)
        return decide, SoftList(walker, decide, size)

    @untraced
    def _stages(self) -> tuple[Stage, SoftStage]:
        """Compose the decoder, once. Training a model in place may give it another receiver."""
        code, receiver = self.code, self.model.fitted_receiver
        if receiver not in self._composed:
            if isinstance(code, NRCode):
                inner = self._variant(code.segment, logit_arithmetic(self.model))
                inner._has_seen_outputs, inner.backends_used = True, self.backends_used
                segments = Segments(code, self.model, inner._decode, inner.soft)
                stages: tuple[Stage, SoftStage] = segments.decide, segments.weigh
            else:
                stages = self._word_stages()
            decide = receiver.decoding_stage(code, stages[0]) if receiver else stages[0]
            self._composed = {receiver: (decide, stages[1])}
        return self._composed[receiver]

    def _variant(self, code: PolarCode, model: Model, **options: Any) -> "Decoder":
        names = "list_size", "backend", "adaptive", "crc_paths"
        return Decoder(code, model, **{name: vars(self)[name] for name in names} | options)

    @torch.no_grad()
    @without_autocast()
    def _decode(self, y: TensorLike, frozen: TensorLike | None, is_checked: bool) -> Decoded:
        outputs, values, batch = self._rows(y, frozen)
        outputs = outputs.detach() if outputs.requires_grad else outputs

        def decide(y: Tensor, frozen: Tensor) -> Decisions:
            message, passed, y = self._stages()[0](y, frozen)
            if is_checked:
                passed = passed & is_informative(self.code, self.model, y, message)
            return Decisions(message, passed, y)

        with kernels_allowed(self.backend != "torch"):
            if (device := self._device(outputs)) == outputs.device:
                message, passed, _ = decide(outputs, values)
            else:
                message, passed, _ = self._in_batches(decide, device, outputs, values)
        return Decoded(message.view(*batch, self.code.k), passed.view(batch))

    def _in_batches(
        self, stage: Stage, device: torch.device, y: Tensor, frozen: Tensor
    ) -> Decisions:
        """Run a stage on another device, which may not hold all the outputs at once."""
        message, passed, _ = decisions = blank_decisions(self.code.k, y)

        def decode(rows: slice) -> None:
            values = moved(frozen_of(frozen, rows), device)
            message[rows], passed[rows], _ = stage(moved(y[rows], device), values)

        Batches(max(1, BITS_ON_A_GPU // self.code.length)).run(len(y), decode)
        return decisions

    def _observed_rows(
        self, y: TensorLike, frozen: TensorLike | None
    ) -> tuple[Tensor, Tensor, torch.Size]:
        """As `_rows`, on the working device. Slots become the observations that the code finds."""
        outputs, values, batch = self._rows(y, frozen)
        outputs, values = moved(outputs, device := self._device(outputs)), moved(values, device)
        outputs = self._stages()[0](outputs, values).y if self.model.layout.slot else outputs
        return outputs, values, batch

    def _soft(self, y: TensorLike, frozen: TensorLike | None) -> Soft:
        (outputs, values, batch), code, home = self._observed_rows(y, frozen), self.code, origin(y)
        soft = self._stages()[1](outputs, values)
        passed = soft.passed & is_informative(code, self.model, outputs.detach(), soft.message)
        columns = soft.message, passed, soft.confidence * passed, soft.logits
        return Soft(*(rows.reshape((*batch, *rows.shape[1:])).to(home) for rows in columns))

    def _rows(self, y: TensorLike, frozen: TensorLike | None) -> tuple[Tensor, Tensor, torch.Size]:
        """Check the outputs and the frozen values. Return both in rows, and the batch shape."""
        if torch.jit.is_tracing():
            raise InputError("torch.jit.trace would store its example's result; call the decoder")
        if is_traced():
            check_traceable(self.model)
        outputs, batch = output_rows(self.model, y, self.code.length)
        if not self._has_seen_outputs and not is_traced():
            check_soft(self.model, outputs.detach())
            self._has_seen_outputs = outputs.numel() >= 64
        if self.code.segment:
            refuse_frozen(frozen)
        return outputs, placement_of(self.code, outputs.device).frozen_rows(frozen, batch), batch

    def _device(self, y: Tensor) -> torch.device:
        """Where to decode. A model without weights goes along with a named back end, or with y."""
        return working_device(self.model, choice.device_for(self.backend, y.device))

    def __setattr__(self, name: str, value: Tensor | nn.Module) -> None:
        super().__setattr__(name, value)
        if not name.startswith("_") and name != "training":
            self._composed, self._direct = {}, None
        if name in ("code", "model"):
            self._handle = operator.register(self)

    def __setstate__(self, state: Config) -> None:
        super().__setstate__(state)
        self._handle = operator.register(self)

    def __getstate__(self) -> Config:
        """Compiled programs belong to their process and their weights."""
        return super().__getstate__() | {"_composed": {}, "_direct": None}


@dataclass(frozen=True)
class Segments:
    """The stages of a 5G code, which equalise and then give each segment to its own decoder."""

    code: NRCode
    model: Model
    decode_segments: Callable[[Tensor, None, bool], Decoded]
    weigh_segments: Callable[[Tensor], Soft]

    def decide(self, y: Tensor, _: Tensor) -> Decisions:
        decoded = self.decode_segments(segment_logits(self.code, self.model, y), None, False)
        return Decisions(*joined_segments(self.code, decoded.message, decoded.passed), y)

    def weigh(self, y: Tensor, _: Tensor) -> Soft:
        code, soft = self.code, self.weigh_segments(segment_logits(self.code, self.model, y))
        logits = pad(soft.logits.flatten(1), (0, code.length % code.segments), value=-torch.inf)
        message, passed = joined_segments(code, soft.message, soft.passed)
        return Soft(message, passed, soft.confidence.prod(1), logits)


def segment_logits(code: NRCode, model: Model, y: Tensor) -> Tensor:
    """The logits of a 5G code's sent bits, as ``[frames, segments, n]``."""
    logits = equalise(model, y, code.length)[:, : code.segments * code.segment.n]
    return logits.unflatten(1, (code.segments, -1))


def variant_of(
    decoder: Decoder, code: PolarCode | None = None, model: Model | None = None, **options: Any
) -> Decoder:
    """A decoder of the same kind and options, but for the code, model or options given here."""
    return decoder._variant(code or decoder.code, model or decoder.model, **options)


def on_tensor_path(decoder: _Decoder) -> _Decoder:
    """Keep a decoder to tensor operations, for outputs of our own that need no check."""
    decoder._has_seen_outputs, decoder.backend = True, "torch"
    return decoder


def check_decoder(decoder: object) -> Decoder:
    return instance_of("decoder", decoder, Decoder, "use Decoder(code, model)")


def executable_for(decoder: Decoder) -> Executable:
    """What a decoder of a plain code runs on the CPU."""
    walker = Walker(decoder.code, decoder.model, decoder.backend, decoder.crc_paths, set())
    return walker.executable(decoder.backend, walker.mother, decoder.list_size, CPU)
