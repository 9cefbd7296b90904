"""Decoding with tensor operations, on any device. This path defines the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import cast

import torch
from torch import Tensor

from neuralpolar.backends.interface import Policy
from neuralpolar.backends.program.program import Program, whole_tree
from neuralpolar.backends.tensor.policies import (
    BestPaths,
    Dependent,
    Greedy,
    OrderedPaths,
    ShapedPaths,
    Stateless,
    is_single,
)
from neuralpolar.backends.tensor.sweep import genie_sums, root_embeddings
from neuralpolar.backends.tensor.walk import LeafPolicy, walk, walk_levels
from neuralpolar.codes.dependence import Dependence
from neuralpolar.codes.placement import frozen_of
from neuralpolar.codes.transform import transform, transposed
from neuralpolar.devices import Batches, moved
from neuralpolar.models.base import Model, check_values, frames_at_once
from neuralpolar.models.prior import Paired
from neuralpolar.modes import is_traced
from neuralpolar.tensors import BIT


@dataclass(frozen=True)
class Listed:
    """The end of a list's walk.

    Attributes:
        messages: ``[frames, paths, k]``.
        words: ``[frames, paths, n]``, each path's codeword in natural order.
        costs: ``[frames, paths]``: minus the log of each one's weight.
        fails: ``[frames, paths]``: whether it fails the CRC.
        rest: ``[frames]``, the log weight of the codewords that were dropped.
    """

    messages: Tensor
    words: Tensor
    costs: Tensor
    fails: Tensor
    rest: Tensor


class TensorDecoder:
    """An `Executable`. With the `shares` of `soft.fork_shares`, it also weighs what it drops."""

    backend = "torch"

    def __init__(
        self,
        program: Program,
        model: Model,
        policy: Policy,
        device: torch.device,
        shares: Sequence[float] | None = None,
    ) -> None:
        self.program, self.model, self.policy, self.shares = program, model, policy, shares
        self.walked = Paired(model, policy.shaping.prior) if policy.shaping else model
        needs_leaves = policy.shaping and not is_single(policy.list_size, shares)
        free = program.info_rows.tolist()
        self.tree = whole_tree(program.n, free) if needs_leaves else program.tree
        self.dependence = Dependence(program.dependence) if len(program.dependence) else None
        self.info_rows = moved(torch.from_numpy(program.info_rows), device)
        self.frozen_rows = moved(torch.from_numpy(program.frozen_rows), device)
        self.checks = moved(torch.from_numpy(program.parity_checks.astype("f4")), device)
        self.most_frames = 2**62  # until the device has run out of memory

    def __call__(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        if is_traced():
            return self._decoded(y, frozen)
        messages = torch.empty(len(y), self.program.k, dtype=BIT, device=y.device)
        passed = torch.empty(len(y), dtype=torch.bool, device=y.device)

        def decode(rows: slice, values: Tensor) -> None:
            messages[rows], passed[rows] = self._decoded(y[rows], values)

        with torch.inference_mode():
            self.in_slices(y, frozen, decode)
        return messages, passed

    def in_slices(self, y: Tensor, frozen: Tensor, job: Callable[[slice, Tensor], None]) -> None:
        """Give `job` as many frames as fit at once, and their frozen values."""
        size = frames_at_once(self.walked, self.program.n, y.device, self.policy.list_size)
        if y.is_cpu:  # at 32 MB, every allocation gets fresh pages from the system
            size -= size // 8
        even = -(-len(y) // max(1, -(-len(y) // size)))
        batches = Batches(min(even, self.most_frames))
        for _ in batches.map(len(y), lambda rows: job(rows, frozen_of(frozen, rows))):
            self.most_frames = batches.size if batches.size < even else self.most_frames

    def listed(self, y: Tensor, frozen: Tensor) -> Listed:
        paths, words, messages, fails = self._walk(y, frozen)
        by_frame = messages.unflatten(0, fails.shape), words.T.unflatten(0, fails.shape)
        return Listed(*by_frame, paths.costs.view_as(fails), fails, cast(BestPaths, paths).dropped)

    def _decoded(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        paths, _, candidates, fails = self._walk(y, frozen)
        return _chosen(paths, candidates, fails)

    def _walk(self, y: Tensor, values: Tensor) -> tuple[Greedy, Tensor, Tensor, Tensor]:
        """Each path's codeword and message, and ``[frames, paths]``: whether it fails the CRC."""
        check_values(self.model, y)
        program, model, frames, size = self.program, self.walked, y.shape[0], self.policy.list_size
        count = len(self.frozen_rows)
        u = values.new_zeros(program.n, values.shape[0])
        u.index_copy_(0, self.frozen_rows, values[:, :count].T)
        paths: Greedy
        if (shaping := self.policy.shaping) and isinstance(model, Paired):
            paths = ShapedPaths(model, u, frames, size, self.shares, shaping.thresholds.tolist())
        elif not is_single(size, self.shares):
            kind = OrderedPaths if program.depth > 1 and not is_traced() else BestPaths
            paths = kind(model, u, frames, size, self.shares)
        else:
            paths = Greedy(model, u, frames)
        root = root_embeddings(model, y, program.level_size, program.order)
        leaves = Stateless(paths)
        is_stateless = is_traced() and not shaping and not self.dependence
        policy: LeafPolicy = Dependent(paths, self.dependence) if self.dependence else paths
        policy = leaves if is_stateless else policy
        if program.depth > 1:
            words = walk_levels(model, policy, program.level_trees, root)
        else:
            words = walk(model, policy, self.tree, root)
        if is_stateless:
            leaves.finish()
        messages, syndromes = self._unpacked(words.bits)
        wrong = syndromes.view(frames, paths.paths, program.crc_length) != values[:, None, count:]
        # ONNX Runtime mishandles a reduction over nothing.
        fails = wrong.any(2) if program.crc_length else wrong.new_zeros(frames, paths.paths)
        if (tried := self.policy.crc_paths) and size > 1:
            costs = paths.costs.view_as(fails)  # ONNX's only sort is a stable one
            ranked = costs.argsort(dim=1) if is_traced() else costs.argsort(dim=1, stable=True)
            fails = fails.scatter(1, ranked[:, tried:], True)
        return paths, words.bits, messages, fails

    def _unpacked(self, words: Tensor) -> tuple[Tensor, Tensor]:
        """From codewords ``[n, columns]``: the messages, and the syndromes of their CRCs."""
        bits = words if self.program.systematic else transform(words)
        if self.dependence:
            bits = self.dependence.run(bits, is_inverse=True)[0]
        payload = transposed(bits.index_select(0, self.info_rows))
        if not self.program.crc_length:
            return payload, payload[:, :0]
        return payload[:, : self.program.k], (payload.float() @ self.checks.T).remainder(2)


class TensorGenie:
    """A `Genie` that sweeps."""

    backend = "torch"

    def __init__(self, program: Program, model: Model, device: torch.device) -> None:
        self.program, self.model = program, model
        size = frames_at_once(model, 2 * program.n, device, besides=4)
        self.batches = Batches(2**62 if device.type == "cpu" else size)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        def sums(rows: slice) -> Tensor:
            order, unjoined = self.program.order, self.program.unjoined
            return genie_sums(self.model, x[rows], y[rows], order, unjoined)

        return reduce(torch.add, self.batches.map(len(x), sums))


executable, genie = TensorDecoder, TensorGenie


def _chosen(paths: Greedy, messages: Tensor, fails: Tensor) -> tuple[Tensor, Tensor]:
    """The message of the best path that passes, if any does, and whether one does."""
    all_fail = fails.all(1, keepdim=True)
    if paths.list_size == 1:
        return messages, ~all_fail[:, 0]
    best = paths.costs.view_as(fails).masked_fill(fails & ~all_fail, torch.inf).argmin(1)
    frames = torch.arange(fails.shape[0], device=fails.device)
    return messages.unflatten(0, fails.shape)[frames, best], ~all_fail[:, 0]
