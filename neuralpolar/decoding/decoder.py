"""The public decoder."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from neuralpolar.channels.inputs import describe
from neuralpolar.checks import InputError, flag, one_of, whole_number
from neuralpolar.codes.polar import PolarCode, check_code
from neuralpolar.decoding.conventions import warn_if_not_soft
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.decoding.tensor_path import TensorDecoder
from neuralpolar.models.base import Model, check_model, checked_outputs
from neuralpolar.models.drift import DriftModel
from neuralpolar.tensors import BACKENDS, BIT, is_compilable, without_autocast

MAX_LIST_SIZE = 2**16


@dataclass(frozen=True)
class Decoded:
    """Messages ``[..., k]``, and ``[...]``: false where a frame is known to be wrong.

    It then fails its CRC, or no deletions and insertions lead from its codeword to y.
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
        backend: "auto" takes compiled kernels on the CPU. "torch" takes tensor operations anywhere.
        adaptive: Start with one path, and double the list only for frames that fail the CRC. Every
            try may pass a wrong word, so it suits CRCs of 16 bits or more.

    Examples:
        >>> decoder = npl.Decoder(npl.PolarCode(4, [3]), npl.models.LLR())  # a repetition code
        >>> decoder([2.0, -1.0, 0.5, 0.5]).tolist()
        [1]
    """

    has_seen_outputs = False

    def __init__(
        self,
        code: PolarCode,
        model: Model,
        list_size: int = 1,
        backend: str = "auto",
        *,
        adaptive: bool = False,
    ) -> None:
        super().__init__()
        check_model(model, check_code(code).order, code.wrapping)
        process = code.process if isinstance(code, ShapedCode) else None
        if process != model.process:
            raise InputError(
                f"the code is for {describe(process)}, but the model is for "
                f"{describe(model.process)}; design the code with this model"
            )
        self.code = code
        self.model = model
        self.list_size = whole_number("list_size", list_size, 1, MAX_LIST_SIZE)
        self.backend = one_of("backend", backend, BACKENDS)
        self.adaptive = flag("adaptive", adaptive)
        if adaptive and not code.crc:
            raise InputError("adaptive decoding needs a code with a CRC, such as crc16")

    def forward(self, y: Any, frozen: Any = None) -> Tensor:
        """Map channel outputs ``[..., length]`` to int8 messages ``[..., k]``.

        Args:
            y: The outputs, in the form that the model was made or trained for. Words of
                variable length are padded with -1, or given as a list.
            frozen: ``[..., n - k]``, if the encoder was given them.
        """
        return self.checked(y, frozen).message

    @torch.no_grad()
    @without_autocast()
    def checked(self, y: Any, frozen: Any = None) -> Decoded:
        """As a call of the decoder, but it also tells which frames are known to be wrong."""
        outputs, batch = checked_outputs(self.model, y, self.code.length)
        outputs = outputs.detach()
        if not self.has_seen_outputs:
            self.has_seen_outputs = outputs.numel() >= 64
            warn_if_not_soft(self.model, outputs)
        values = self.code.placement(outputs.device).frozen_rows(frozen, batch)
        size = 1 if self.adaptive and not outputs.is_meta else self.list_size
        messages, passed = self._decode(outputs, values, size)
        while size < self.list_size and not passed.all():
            size = min(2 * size, self.list_size)
            # In slices, so that the copies of the failed frames stay small.
            for rows in (~passed).nonzero()[:, 0].split(max(1, 2**22 // self.code.length)):
                own = values if len(values) == 1 else values[rows]
                messages[rows], passed[rows] = self._decode(outputs[rows], own, size)
        return Decoded(messages.view(*batch, self.code.k), passed.view(batch))

    def _decode(self, y: Tensor, frozen: Tensor, list_size: int) -> tuple[Tensor, Tensor]:
        code, model = self.code, self.model
        if not code.wrapping and not model.layout.variable_length:
            return self._walk(model, y, frozen, list_size)
        messages = torch.empty(len(y), code.k, dtype=BIT, device=y.device)
        passed = torch.empty(len(y), dtype=torch.bool, device=y.device)
        for part in model.parts(y, code.n, code.wrapping):
            own = frozen if len(frozen) == 1 else frozen[part.rows]
            messages[part.rows], passed[part.rows] = self._walk(part.model, part.y, own, list_size)
        if isinstance(model, DriftModel):
            passed &= model.explains(y, code.encode(messages, frozen))
        return messages, passed

    def _walk(self, model: Model, y: Tensor, frozen: Tensor, size: int) -> tuple[Tensor, Tensor]:
        if self.backend == "auto" and is_compilable(y):
            from neuralpolar.decoding import compiled  # Numba loads slowly, so only when needed

            if table := compiled.kernel_table(model, self.code.n, size):
                kernel = self._plan(compiled.CompiledDecoder, model, size, table.nodes.width)
                if kernel.is_worthwhile(table, y, frozen):
                    return kernel(table, y, frozen)
        return self._plan(TensorDecoder, model, size)(y, frozen)

    def _plan(self, kind: type, *options: Any) -> Any:
        if (key := (kind, *options)) not in self._plans:
            self._plans[key] = kind(self.code, *options)
        return self._plans[key]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("code", "model"):
            self._plans: dict[tuple[Any, ...], Any] = {}
