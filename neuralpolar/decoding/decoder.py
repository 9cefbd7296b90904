"""The public decoder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from neuralpolar.backends import choice
from neuralpolar.backends.interface import Executable
from neuralpolar.backends.tensor.decoder import TensorDecoder
from neuralpolar.channels.inputs import describe
from neuralpolar.checks import InputError, flag, one_of, whole_number
from neuralpolar.codes.nr import NRCode, joined_segments, refuse_frozen
from neuralpolar.codes.polar import PolarCode, check_code, matching_of, placement_of
from neuralpolar.decoding import operator, plans
from neuralpolar.decoding.conventions import warn_if_not_soft
from neuralpolar.decoding.equalising import bitwise, check_traceable, equalise
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.decoding.silence import is_informative
from neuralpolar.decoding.soft import Soft, bit_logits
from neuralpolar.deletion.clusters import decode_clusters
from neuralpolar.deletion.drift import DriftModel
from neuralpolar.devices import CPU, Batches, moved
from neuralpolar.equalisers.receiver import receiver_of
from neuralpolar.links.ofdm.adaptive import Adaptive
from neuralpolar.links.ofdm.slot_search import decode_slots
from neuralpolar.models.base import Model, Part, check_model, check_values, output_rows
from neuralpolar.models.llr import LLR
from neuralpolar.models.matched import check_matchable, matched
from neuralpolar.models.shaped import for_process
from neuralpolar.modes import kernels_allowed
from neuralpolar.tensors import BIT, is_readable, origin, without_autocast, working_device
from neuralpolar.tracing import is_traced, untraced

MAX_LIST_SIZE = 2**16
# With fewer paths, near codewords are missed, and the confidence is several times too sure.
_SOFT_LIST = 8
# The outputs that are copied at once: on the host, and to or on a GPU.
_BITS_ON_THE_HOST, _BITS_ON_A_GPU = 2**22, 2**26
_Decoding = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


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
    crc_paths: int | None = None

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
        is_walked = not isinstance(check_code(code), NRCode)  # or else it only gives logits
        is_paired = is_walked and code.interleaver is None
        check_model(model, code.order if is_paired else "bit_reversed", code.wrapping)
        process = code.process if isinstance(code, ShapedCode) else None
        if process != for_process(model, process).process:
            raise InputError(
                f"the code is for {describe(process)}, but the model is for "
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

    def forward(self, y: Any, frozen: Any = None) -> Tensor:
        """Map channel outputs ``[..., length]`` to int8 messages ``[..., k]``.

        Args:
            y: The outputs, in the form that the model was made or trained for. Words of
                variable length are padded with -1, or given as a list. A cluster of reads may be
                a list of strings.
            frozen: ``[..., n - k]``, if the encoder was given them.
        """
        if torch.compiler.is_dynamo_compiling():
            return operator.call(self._handle, y, frozen, False)[0]
        return self._decoded(y, frozen, self._checked).message

    def checked(self, y: Any, frozen: Any = None) -> Decoded:
        """As a call of the decoder, but it also tells which frames are known to be wrong."""
        if torch.compiler.is_dynamo_compiling():
            return Decoded(*operator.call(self._handle, y, frozen, True))
        return self._decoded(y, frozen, self._judged)

    @torch.no_grad()
    @without_autocast()
    def _decoded(self, y: Any, frozen: Any, decode: _Decoding) -> Decoded:
        outputs, values, batch = self._prepared(y, frozen)
        with kernels_allowed(self.backend != "torch"):
            if (device := self._device(outputs)) == outputs.device:
                messages, passed = decode(outputs, values)
            else:
                messages, passed = self._on(device, outputs, values, decode)
        return Decoded(messages.view(*batch, self.code.k), passed.view(batch))

    @torch.no_grad()
    @without_autocast()
    def soft(self, y: Any, frozen: Any = None) -> Soft:
        """As `checked`, with the probability that each message is right and the sent bits' logits.

        Both come from a list of at least eight paths, and from the weight of the paths that it
        dropped. That list takes the tensor path.

        Returns:
            `message` and `passed`; `confidence` ``[...]``; and `logits` ``[..., length]``.

        Examples:
            >>> decoder = npl.Decoder(npl.PolarCode(2, [1]), npl.models.LLR(), list_size=2)
            >>> found = decoder.soft([3.0, -1.0])
            >>> found.logits.tolist(), round(found.confidence.item(), 2)
            ([2.0, 2.0], 0.88)
        """
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.soft)(y, frozen)
        with kernels_allowed(self.backend != "torch"):
            return self._soft(*self._placed(*self._prepared(y, frozen)), origin(y))

    def _like(
        self,
        code: PolarCode,
        model: Model,
        list_size: int | None = None,
        adaptive: bool | None = None,
    ) -> "Decoder":
        adaptive = self.adaptive if adaptive is None else adaptive
        size = self.list_size if list_size is None else list_size
        return Decoder(code, model, size, self.backend, adaptive=adaptive, crc_paths=self.crc_paths)

    def _prepared(
        self, y: Any, frozen: Any, keeps_gradient: bool = False
    ) -> tuple[Tensor, Tensor, torch.Size]:
        """The outputs and the frozen values in rows, where y is, and the batch shape."""
        if torch.jit.is_tracing():
            raise InputError("torch.jit.trace would store its example's result; call the decoder")
        if is_traced():
            check_traceable(self.model)
        outputs, batch = output_rows(self.model, y, self.code.length)
        if not self._has_seen_outputs and not is_traced():
            self._has_seen_outputs = outputs.numel() >= 64
            warn_if_not_soft(self.model, outputs.detach())
        if isinstance(self.code, NRCode):
            refuse_frozen(frozen)
        values = placement_of(self.code, outputs.device).frozen_rows(frozen, batch)
        return (
            outputs.detach() if outputs.requires_grad and not keeps_gradient else outputs,
            values,
            batch,
        )

    def _device(self, y: Tensor) -> torch.device:
        """That of the model. One without weights goes along with a named back end, or with y."""
        return working_device(self.model, choice.device_for(self.backend, y.device))

    def _placed(
        self, y: Tensor, frozen: Tensor, batch: torch.Size
    ) -> tuple[Tensor, Tensor, torch.Size]:
        return moved(y, device := self._device(y)), moved(frozen, device), batch

    def _checked(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        return self._received(y, frozen)[:2]

    def _received(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Also y, or in its place the observations of slots that gave the messages."""
        receiver = receiver_of(self.model)
        if isinstance(receiver, Adaptive) and not receiver.has_observed(y):
            check_values(self.model, y)
            return decode_slots(self.code, receiver, y, frozen, self._checked)
        return *self._plain(y, frozen), y

    def _plain(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(code := self.code, NRCode):
            return self._adapted(y, frozen)
        inner, segments = self._of_segments(code, y)
        found = inner._decoded(segments, None, inner._checked)
        return joined_segments(code, found.message, found.passed)

    def _judged(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        messages, passed, y = self._received(y, frozen)
        return messages, passed & is_informative(self.code, self.model, y, messages)

    def _on(
        self, device: torch.device, y: Tensor, frozen: Tensor, job: _Decoding
    ) -> tuple[Tensor, Tensor]:
        """The outputs may be more than that device holds, so they go there a batch at a time."""
        messages = torch.empty(len(y), self.code.k, dtype=BIT, device=y.device)
        passed = torch.empty(len(y), dtype=torch.bool, device=y.device)

        def decode(rows: slice) -> None:
            given = y[rows], frozen if len(frozen) == 1 else frozen[rows]
            messages[rows], passed[rows] = job(*(moved(own, device) for own in given))

        Batches(max(1, _BITS_ON_A_GPU // self.code.length)).run(len(y), decode)
        return messages, passed

    def _of_segments(self, code: NRCode, y: Tensor) -> tuple[Any, Tensor]:
        """The decoder of a segment, and its logits ``[frames, segments, n]``."""
        inner = self._plan(
            self._for_segment, self.list_size, self.backend, self.adaptive, self.crc_paths
        )
        logits = equalise(self.model, y, code.length)[:, : code.segments * code.segment.n]
        return inner, logits.unflatten(1, (code.segments, -1))

    def _for_segment(self, code: NRCode, *_: Any) -> "Decoder":
        rule = self.model.rule if isinstance(self.model, LLR) else "exact"
        inner = self._like(code.segment, LLR(rule))
        inner._has_seen_outputs, inner.backends_used = True, self.backends_used
        return inner

    def _matched(self) -> Model:
        is_plain = (
            not matching_of(self.code) and getattr(self.code, "process", None) == self.model.process
        )
        return self.model if is_plain else self._plan(_walked, self.model)

    def _soft(self, y: Tensor, frozen: Tensor, batch: torch.Size, home: torch.device) -> Soft:
        y = self._received(y, frozen)[2] if self.model.layout.slot else y
        if isinstance(code := self.code, NRCode):
            inner, segments = self._of_segments(code, y)
            found = inner.soft(segments)
            message, passed = joined_segments(code, found.message, found.passed)
            confidence = found.confidence.prod(1)
            logits = pad(
                found.logits.flatten(1), (0, code.length % code.segments), value=-torch.inf
            )
        else:
            message, passed, confidence, logits = self._soft_rows(y, frozen)
        passed = passed & is_informative(code, self.model, y.detach(), message)
        rows = message.view(*batch, code.k), passed.view(batch), (confidence * passed).view(batch)
        return Soft(*(own.to(home) for own in (*rows, logits.reshape(*batch, code.length))))

    def _soft_rows(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, ...]:
        code, model, wrapping = self.code, self._matched(), self.code.wrapping
        if getattr(wrapping, "has_noise", False):
            raise InputError("soft output cannot tell the noise bits of scheme=adrs; use drs")
        messages, passed = self._adapted(y, frozen)
        confidence, size = (
            torch.empty(len(y), dtype=torch.float32, device=y.device),
            max(self.list_size, _SOFT_LIST),
        )
        logits, numbers = (
            equalise(self.model, y, code.length),
            torch.arange(len(y), device=y.device),
        )

        def weigh(plan: TensorDecoder, part: Part, own: slice, values: Tensor) -> None:
            found, rows = plan.listed(part.y[own], values), numbers[part.rows][own]
            total = found.weights.logsumexp(1).logaddexp(found.rest)
            is_chosen = (found.messages == messages[rows, None]).all(2)
            shares = (found.weights - total[:, None]).exp().nan_to_num()
            confidence[rows] = (shares * is_chosen).sum(1)
            words = found.words[..., placement_of(code, y.device).on_channel]
            if wrapping:
                words = wrapping.wrap(words.flatten(0, 1), None).unflatten(0, words.shape[:2])
            logits[rows] = bit_logits(words, found.weights, found.rest, logits[rows])

        for part in model.parts(y, code.n, wrapping):
            plan = self._plan(plans.weighing_list, part.model, size, y.device)
            values = frozen if len(frozen) == 1 else frozen[part.rows]
            plan.in_slices(part.y, values, partial(weigh, plan, part))
        return messages, passed, confidence, logits

    def _adapted(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        if not self.adaptive:
            return self._decode(y, frozen, self.list_size)
        messages, passed = self._decode(y, frozen, 1)
        step = max(1, (_BITS_ON_THE_HOST if y.is_cpu else _BITS_ON_A_GPU) // self.code.length)
        for doublings in range(1, (self.list_size - 1).bit_length() + 1):
            size = min(2**doublings, self.list_size)
            if not is_readable(y):  # in a graph, no shape may depend on the values
                again, passes = self._decode(y, frozen, size)
                messages, passed = messages.where(passed[:, None], again), passed | passes
            elif len(failed := (~passed).nonzero()[:, 0]):
                for rows in failed.split(step):
                    own = frozen if len(frozen) == 1 else frozen[rows]
                    messages[rows], passed[rows] = self._decode(y[rows], own, size)
            elif y.is_cpu or (size, y.device) in self._plans:
                break
            else:  # a graph may come next, in which nothing can be compiled
                self._plans[size, y.device] = self._decode(y[:1], frozen[:1], size)
        return messages, passed

    def _decode(self, y: Tensor, frozen: Tensor, list_size: int) -> tuple[Tensor, Tensor]:
        code, model = self.code, self._matched()
        if not code.wrapping and not model.layout.variable_length:
            return self._walk(model, y, frozen, list_size)
        if model.layout.clustered:
            return decode_clusters(code, model, y, frozen, partial(self._in_parts, list_size))
        messages, passed = self._in_parts(list_size, y, frozen)
        if isinstance(model, DriftModel):
            passed &= model.explains(y, code.encode(messages, frozen))
        return messages, passed

    def _in_parts(self, list_size: int, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        code, model = self.code, self._matched()
        messages = torch.empty(y.shape[0], code.k, dtype=BIT, device=y.device)
        passed = torch.empty(y.shape[0], dtype=torch.bool, device=y.device)
        for part in model.parts(y, code.n, code.wrapping):
            own = frozen if frozen.shape[0] == 1 else frozen[part.rows]
            messages[part.rows], passed[part.rows] = self._walk(part.model, part.y, own, list_size)
        return messages, passed

    def _walk(self, model: Model, y: Tensor, frozen: Tensor, size: int) -> tuple[Tensor, Tensor]:
        executable = executable_of(self, model, size, y.device)
        self.backends_used.add(executable.backend)
        return executable(y, frozen)

    @untraced
    def _plan(self, kind: Callable[..., Any], *options: Any) -> Any:
        if (key := (kind, *options)) not in self._plans:
            self._plans[key] = kind(self.code, *options)
        return self._plans[key]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("code", "model"):
            self._plans: dict[tuple[Any, ...], Any] = {}
            self._handle = operator.register(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._handle = operator.register(self)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled programs belong to their process and their weights."""
        return super().__getstate__() | {"_plans": {}}


def _walked(code: PolarCode, model: Model) -> Model:
    model = for_process(model, getattr(code, "process", None))
    return matched(model if code.interleaver is None else bitwise(model), matching_of(code))


def executable_of(
    decoder: Decoder, model: Model, size: int, device: torch.device = CPU
) -> Executable:
    """What walks this model with this list size."""
    # A tracer can follow only tensor operations.
    name, spec = ("torch", None) if is_traced() else (decoder.backend, model.node_spec())
    return decoder._plan(plans.executable, name, model, spec, size, device, decoder.crc_paths)


def decoder_like(
    decoder: Decoder,
    code: PolarCode,
    model: Model,
    list_size: int | None = None,
    adaptive: bool | None = None,
) -> Decoder:
    """One of that kind for another code and model."""
    return decoder._like(code, model, list_size, adaptive)


def unwarned(decoder: Decoder, backend: str) -> Decoder:
    """That decoder, for outputs that the package has made, and whose convention needs no check."""
    decoder._has_seen_outputs, decoder.backend = True, backend
    return decoder
