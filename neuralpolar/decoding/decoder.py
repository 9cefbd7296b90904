"""The public decoder."""

from typing import Any

import torch
from torch import Tensor, nn

from neuralpolar.checks import InputError, one_of, whole_number
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.transform import transform
from neuralpolar.decoding.policies import BestPaths, Greedy
from neuralpolar.decoding.schedule import build_tree
from neuralpolar.decoding.sweep import root_embeddings
from neuralpolar.decoding.walk import walk
from neuralpolar.models.base import (
    Model,
    check_model,
    check_values,
    checked_outputs,
    frames_at_once,
)
from neuralpolar.tensors import BIT

BACKENDS = ("auto", "torch")
MAX_LIST_SIZE = 2**16


class Decoder(nn.Module):
    """Successive-cancellation decoding with any model, with or without a list.

    With a CRC, the best path that passes it wins; if none passes, the best path does.

    Args:
        code: The code.
        model: An exact or learned model.
        list_size: The number of paths kept.
        backend: "auto" or "torch".
    """

    def __init__(
        self, code: PolarCode, model: Model, list_size: int = 1, backend: str = "auto"
    ) -> None:
        super().__init__()
        if not isinstance(code, PolarCode):
            raise InputError(f"code is a {type(code).__name__}; expected a PolarCode")
        check_model(model, code.order)
        self.code = code
        self.model = model
        self.list_size = whole_number("list_size", list_size, 1, MAX_LIST_SIZE)
        self.backend = one_of("backend", backend, BACKENDS)
        self._tree = build_tree(code, model.shortcuts(self.list_size))

    @torch.no_grad()
    def forward(self, y: Any, frozen: Any = None) -> Tensor:
        """Map channel outputs ``[..., n]`` to int8 messages ``[..., k]``.

        Args:
            y: The outputs, in the form that the model was made or trained for.
            frozen: ``[..., n - k]``, if the encoder was given them.
        """
        code = self.code
        outputs, batch = checked_outputs(self.model, y, code.n)
        check_values(self.model, outputs)
        values, mask = code._coset(frozen, batch, outputs.device)
        messages = torch.empty(len(outputs), code.k, dtype=BIT, device=outputs.device)
        step = frames_at_once(self.model, code.n, outputs.device, self.list_size)
        for start in range(0, len(outputs), step):
            rows = slice(start, start + step)
            own = slice(None) if frozen is None else rows
            messages[rows] = self._decode(outputs[rows], code._scatter(values[own]), mask[own])
        return messages.view(*batch, code.k)

    def _decode(self, y: Tensor, frozen: Tensor, mask: Tensor) -> Tensor:
        code, model, frames = self.code, self.model, len(y)
        embeddings = root_embeddings(model, y, code.n, code.order)
        if self.list_size == 1:
            words = walk(model, Greedy(model, frozen, frames), self._tree, embeddings).bits
            return code._unpack(transform(words))[0]

        policy = BestPaths(model, frozen, frames, self.list_size)
        words = walk(model, policy, self._tree, embeddings).bits
        messages, syndromes = code._unpack(transform(words))
        paths = (frames, policy.paths)
        fails = (syndromes.unflatten(0, paths) != mask[:, None]).any(2)
        fails &= ~fails.all(1, keepdim=True)
        best = policy.costs.view(paths).masked_fill(fails, torch.inf).argmin(1)
        return messages.unflatten(0, paths)[torch.arange(frames, device=y.device), best]
