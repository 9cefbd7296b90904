"""Decoding with tensor operations, on any device. This path defines the results."""

import torch
from torch import Tensor

from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.policies import BestPaths, Greedy, ShapedPaths
from neuralpolar.decoding.schedule import build_tree, whole_tree
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.decoding.sweep import root_embeddings
from neuralpolar.decoding.walk import walk
from neuralpolar.models.base import Model, check_values, frames_at_once
from neuralpolar.models.prior import Paired
from neuralpolar.tensors import BIT


class TensorDecoder:
    """The pruned tree for one code, model and list size."""

    def __init__(self, code: PolarCode, model: Model, list_size: int) -> None:
        self.code, self.model, self.walked, self.list_size = code, model, model, list_size
        if isinstance(code, ShapedCode):
            self.tree, self.walked = whole_tree(code.n, code.info_set), Paired(model, code.prior)
        else:
            self.tree = build_tree(code, model.shortcuts(list_size))

    def __call__(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        """The messages, and whether each passes its CRC. `frozen` has a row a frame, or one row."""
        code = self.code
        messages = torch.empty(len(y), code.k, dtype=BIT, device=y.device)
        passed = torch.empty(len(y), dtype=torch.bool, device=y.device)
        step = frames_at_once(self.walked, code.n, y.device, self.list_size)
        place = code.placement(y.device).place_frozen
        with torch.inference_mode():
            for start in range(0, len(y), step):
                rows = slice(start, start + step)
                check_values(self.model, y[rows])
                own = frozen if len(frozen) == 1 else frozen[rows]
                messages[rows], passed[rows] = self._decode(y[rows], *place(own))
        return messages, passed

    def _decode(self, y: Tensor, frozen: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        code, model, frames = self.code, self.walked, len(y)
        embeddings = root_embeddings(model, y, code.n, code.order)
        if isinstance(code, ShapedCode):
            thresholds = code.thresholds.tolist()
            policy: BestPaths = ShapedPaths(model, frozen, frames, self.list_size, thresholds)
        elif self.list_size > 1:
            policy = BestPaths(model, frozen, frames, self.list_size)
        else:
            words = walk(model, Greedy(model, frozen, frames), self.tree, embeddings).bits
            messages, syndromes = code.placement(y.device).unpack(words)
            return messages, (syndromes == mask).all(1)

        words = walk(model, policy, self.tree, embeddings).bits
        messages, syndromes = code.placement(y.device).unpack(words)
        paths = (frames, policy.paths)
        fails = (syndromes.unflatten(0, paths) != mask[:, None]).any(2)
        all_fail = fails.all(1, keepdim=True)
        best = policy.costs.view(paths).masked_fill(fails & ~all_fail, torch.inf).argmin(1)
        chosen = messages.unflatten(0, paths)[torch.arange(frames, device=y.device), best]
        return chosen, ~all_fail[:, 0]
