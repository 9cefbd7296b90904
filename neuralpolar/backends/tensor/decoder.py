"""Decoding with tensor operations, on any device. This path defines the results."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuralpolar.backends.tensor.policies import (
    BestPaths,
    Dependent,
    Greedy,
    ShapedPaths,
    is_single,
)
from neuralpolar.backends.tensor.sweep import root_embeddings
from neuralpolar.backends.tensor.walk import walk
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.shaped_code import ShapedCode
from neuralpolar.decoding.soft import fork_shares
from neuralpolar.devices import Batches
from neuralpolar.models.base import Model, check_values, frames_at_once
from neuralpolar.models.prior import Paired
from neuralpolar.program.tree import SpecialNode, pruned_tree, whole_tree
from neuralpolar.tensors import BIT


@dataclass(frozen=True)
class Listed:
    """The end of a list's walk.

    Attributes:
        messages: ``[frames, paths, k]``.
        words: ``[frames, paths, n]``, the bits that each path would have sent.
        weights: ``[frames, paths]``, logs. A path that fails the CRC has no weight.
        rest: ``[frames]``, the log weight of the codewords that were dropped.
    """

    messages: Tensor
    words: Tensor
    weights: Tensor
    rest: Tensor


class TensorDecoder:
    """The pruned tree for one code, model and list size. A soft one forks at every free bit."""

    def __init__(
        self, code: PolarCode, model: Model, list_size: int, is_soft: bool = False
    ) -> None:
        self.code, self.model, self.walked, self.list_size = code, model, model, list_size
        self.most_frames = 2**62  # until the device has run out of memory
        self.shares = fork_shares(code) if is_soft else None
        if isinstance(code, ShapedCode):
            self.walked, is_alone = Paired(model, code.prior), is_single(list_size, self.shares)
            self.tree = (pruned_tree if is_alone else whole_tree)(code.n, code.info_set)
        else:
            allowed = {SpecialNode.REPETITION} if is_soft else set(SpecialNode)
            special, unjoined = (
                model.shortcuts(list_size) & allowed,
                code.wrapping and code.wrapping.unjoined,
            )
            self.tree = pruned_tree(code.mother_length, code.info_set, special, unjoined)

    def __call__(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        """The messages, and whether each passes its CRC. `frozen` has a row a frame, or one row."""
        messages = torch.empty(len(y), self.code.k, dtype=BIT, device=y.device)
        passed = torch.empty(len(y), dtype=torch.bool, device=y.device)

        def decode(rows: slice, own: Tensor) -> None:
            policy, _, found, fails = self._walk(y[rows], own)
            messages[rows], passed[rows] = _chosen(policy, found, fails)

        with torch.inference_mode():
            self.in_slices(y, frozen, decode)
        return messages, passed

    def in_slices(self, y: Tensor, frozen: Tensor, job: Callable[[slice, Tensor], None]) -> None:
        """Give `job` as many frames as fit at once, and their frozen values."""
        size = frames_at_once(self.walked, self.code.mother_length, y.device, self.list_size)
        if y.is_cpu:  # at 32 MB, every allocation gets fresh pages from the system
            size -= size // 8
        even = -(-len(y) // max(1, -(-len(y) // size)))
        batches = Batches(min(even, self.most_frames))
        for _ in batches.map(
            len(y), lambda rows: job(rows, frozen if len(frozen) == 1 else frozen[rows])
        ):
            self.most_frames = batches.size if batches.size < even else self.most_frames

    def listed(self, y: Tensor, frozen: Tensor) -> Listed:
        policy, words, messages, fails = self._walk(y, frozen)
        assert isinstance(policy, BestPaths)
        sent = words[self.code.placement(y.device).on_channel].T.unflatten(0, fails.shape)
        weights = policy.costs.view_as(fails).neg().masked_fill(fails, -torch.inf)
        return Listed(messages.unflatten(0, fails.shape), sent, weights, policy.dropped)

    def _walk(self, y: Tensor, rows: Tensor) -> tuple[Greedy, Tensor, Tensor, Tensor]:
        """Each path's codeword and message, and ``[frames, paths]``: whether it fails the CRC."""
        check_values(self.model, y)
        code, model, frames = self.code, self.walked, len(y)
        placement = code.placement(y.device)
        frozen, mask = placement.place_frozen(rows)
        policy: Greedy
        if isinstance(code, ShapedCode) and isinstance(model, Paired):
            thresholds = code.thresholds.tolist()
            policy = ShapedPaths(model, frozen, frames, self.list_size, self.shares, thresholds)
        elif self.list_size > 1:
            policy = BestPaths(model, frozen, frames, self.list_size, self.shares)
        else:
            policy = Greedy(model, frozen, frames)
        leaves = Dependent(policy, placement.dependence) if placement.dependence else policy
        embeddings = root_embeddings(model, y, code.mother_length, code.order)
        words = walk(model, leaves, self.tree, embeddings).bits
        messages, syndromes = placement.unpack(words)
        fails = (syndromes.unflatten(0, (frames, policy.paths)) != mask[:, None]).any(2)
        return policy, words, messages, fails


def _chosen(policy: Greedy, messages: Tensor, fails: Tensor) -> tuple[Tensor, Tensor]:
    """The message of the best path that passes, if any does, and whether one does."""
    all_fail = fails.all(1, keepdim=True)
    if not isinstance(policy, BestPaths):
        return messages, ~all_fail[:, 0]
    best = policy.costs.view_as(fails).masked_fill(fails & ~all_fail, torch.inf).argmin(1)
    frames = torch.arange(len(fails), device=fails.device)
    return messages.unflatten(0, fails.shape)[frames, best], ~all_fail[:, 0]
