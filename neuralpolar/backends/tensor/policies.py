"""Leaf policies: one greedy path or a list of the best, and their forms for other codes."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.backends.kernels import CERTAIN_ODDS, GIVES_WAY, SUREST_PRIOR
from neuralpolar.backends.program.program import Node, SpecialNode, whole_tree
from neuralpolar.backends.tensor.sweep import against, leaf_logits_against, sweep
from neuralpolar.backends.tensor.walk import Decision, chain, follow, walk
from neuralpolar.codes.dependence import Dependence
from neuralpolar.codes.transform import transform
from neuralpolar.models.base import Model
from neuralpolar.models.prior import Paired, Prior
from neuralpolar.modes import is_traced, repeated
from neuralpolar.tensors import BIT


class Greedy:
    """Successive cancellation: take the likelier value of every free bit.

    Args:
        model: Gives the logits.
        frozen: u ``[n, frames]`` or ``[n, 1]``, with the frozen values and zeros elsewhere.
        frames: The number of frames.

    Attributes:
        convolved: Gives a node's frozen values on each path, from its start and the shared ones.
    """

    list_size = 1
    costs: Tensor  # only a list keeps them

    def __init__(self, model: Model, frozen: Tensor, frames: int) -> None:
        self.model = model
        self.frozen = frozen
        self.frames = frames
        self.paths = 1
        self.convolved: Callable[[int, Tensor], Tensor] | None = None

    def known(self, node: Node) -> Decision | None:
        return Decision(self._frozen_word(node)) if node.is_frozen else None

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        if node.is_frozen:
            return Decision(self._frozen_word(node))
        logits = self.model.soft_decision(embeddings)
        if node.special is SpecialNode.REPETITION:
            word = self._frozen_word(node)
            return Decision(word ^ _hard(against(logits, word).sum(0)))
        bits = _hard(logits)
        if node.special is SpecialNode.PARITY:
            weakest = logits.abs().min(0, keepdim=True).indices
            bits.scatter_(0, weakest, bits.gather(0, weakest) ^ self._parity_error(node, bits))
        return Decision(bits)

    def _frozen_word(self, node: Node) -> Tensor:
        """The node's codeword when its free bits are zero, on every path."""
        values = self.frozen[node.start : node.start + node.size]
        if self.convolved:
            return transform(self.convolved(node.start, self._on_every_path(values)))
        return self._on_every_path(transform(values))

    def _parity_error(self, node: Node, bits: Tensor) -> Tensor:
        wanted = self._frozen_word(Node(node.start, 1))[0]
        return (bits.sum(0, dtype=BIT) ^ wanted) & 1

    def _on_every_path(self, values: Tensor) -> Tensor:
        return values[:, :, None].expand(-1, self.frames, self.paths).flatten(1)


class BestPaths(Greedy):
    """List decoding: keep the `list_size` paths of least cost in each frame.

    Path p of frame f is column ``f * paths + p``. The list starts with one path and doubles at each
    fork until it is full, so every shape follows from the code alone.

    Given `soft.fork_shares`, it sums the weight of what it drops. `dropped` is the log of that.
    """

    def __init__(
        self,
        model: Model,
        frozen: Tensor,
        frames: int,
        list_size: int,
        shares: Sequence[float] | None = None,
    ) -> None:
        super().__init__(model, frozen, frames)
        self.shares, self.forks = shares, 0
        self.dropped = torch.full((frames,), -torch.inf, dtype=torch.float32, device=frozen.device)
        self.list_size = list_size
        self.costs = torch.zeros(frames, dtype=torch.float32, device=frozen.device)
        self._frame = torch.arange(frames, device=frozen.device)[:, None]

    def known(self, node: Node) -> Decision | None:
        # Frozen bits tell paths apart, so they can be skipped only while there is a single one.
        return None if self.forks else super().known(node)

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        model = self.model
        if node.is_frozen:
            word = self._frozen_word(node)
            if model.has_memory:
                error_logits = leaf_logits_against(model, sweep(model, embeddings, word))
            else:
                error_logits = against(model.soft_decision(embeddings), word)
            self.costs = self.costs + model.cost(error_logits).sum(0)
            return Decision(word)

        logits = model.soft_decision(embeddings)
        if node.special is SpecialNode.REPETITION:
            word = self._frozen_word(node)
            error_logits = against(logits, word)
            balance = error_logits.sum(0)
            word = word ^ _hard(balance)
            self.costs = self.costs + model.cost(against(logits, word)).sum(0)
            origin, flipped = self._fork(balance.abs())
            return Decision(follow(word, origin) ^ flipped, origin)

        bits, margins = _hard(logits), logits.abs()
        self.costs = self.costs + model.cost(-margins).sum(0)
        if node.size == 1:
            origin, flipped = self._fork(margins[0])
            return Decision(follow(bits, origin) ^ flipped, origin)
        return self._flip_weakest(node, bits, margins)

    def _flip_weakest(self, node: Node, bits: Tensor, margins: Tensor) -> Decision:
        """Find the best words of a free or parity node.

        The best L words differ from the hard decisions only in the L - 1 weakest bits. A parity
        node spends one more bit, its weakest, on keeping the parity right. See "Fast and Flexible
        Successive-Cancellation List Decoders for Polar Codes" by Hashemi, Condo and Gross.
        """
        has_parity = node.special is SpecialNode.PARITY
        count = min(node.size, self.list_size - 1 + has_parity)
        margins, positions = self._weakest(margins, count)
        flips = torch.zeros_like(positions, dtype=BIT)
        if has_parity:
            flips[0] = self._parity_error(node, bits)
            self.costs = self.costs + flips[0] * margins[0]

        origin = None
        for rank in range(has_parity, count):
            extra = follow(margins[rank : rank + 1], origin)[0]
            if has_parity:
                extra = extra + against(follow(margins[:1], origin)[0], flips[0])
            step, flipped = self._fork(extra)
            origin, flips = chain(origin, step), follow(flips, step)
            flips[rank] = flipped
            if has_parity:
                flips[0] ^= flipped
        bits, positions = follow(bits, origin), follow(positions, origin)
        return Decision(bits.scatter_(0, positions, bits.gather(0, positions) ^ flips), origin)

    def _fork(self, extra: Tensor) -> tuple[Tensor, Tensor]:
        """Let each path stay, or flip at an `extra` cost. Return the origins and the flips."""
        before = self.paths
        self.paths = min(2 * before, self.list_size)
        # Costs relative to the best path keep small differences within float32's precision.
        stay = self.costs.view(self.frames, before)
        stay = stay - (least := stay.amin(1, keepdim=True))
        candidates = torch.cat([stay, stay + extra.view_as(stay)], dim=1)
        costs, chosen = self._survivors(candidates)
        if self.shares is not None:
            lost = candidates.neg().scatter_(1, chosen, -torch.inf).logsumexp(1)
            self.dropped = (self.dropped + least[:, 0]).logaddexp(lost + self.shares[self.forks])
        self.costs, self.forks = costs.flatten(), self.forks + 1
        flipped = chosen >= before
        origin = chosen + before * (self._frame - flipped.long())
        return origin.flatten(), _as_bits(flipped).flatten()

    def _weakest(self, margins: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return margins.topk(count, dim=0, largest=False)

    def _survivors(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        return candidates.topk(self.paths, largest=False, sorted=False)


class OrderedPaths(BestPaths):
    """A list that breaks ties as the CPU's kernels do, which a shaping encoder relies on."""

    def _weakest(self, margins: Tensor, count: int) -> tuple[Tensor, Tensor]:
        ranked, positions = margins.sort(dim=0, stable=True)
        return ranked[:count], positions[:count]

    def _survivors(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The best flips take the free places, and then those of worse paths, the worst first."""
        (stay, flip), before = candidates.chunk(2, 1), candidates.shape[1] // 2
        places = torch.arange(self.paths, device=stay.device)
        stay = pad(stay, (0, self.paths - before), value=torch.inf)
        ranks = stay.neg().argsort(dim=1, stable=True).argsort(1).clamp(max=before - 1)
        rivals = flip.argsort(dim=1, stable=True).gather(1, ranks)
        is_taken = (flip.gather(1, rivals) < stay) | (places >= before)
        chosen = torch.where(is_taken, before + rivals, places)
        return candidates.gather(1, chosen), chosen


class Dependent:
    """Another policy, for a code in which u is not v. Each path keeps the code's register."""

    def __init__(self, policy: Greedy, dependence: Dependence) -> None:
        self.policy, self.dependence = policy, dependence
        self.register = dependence.blank(policy.frozen, policy.frames)
        policy.convolved = lambda start, v: dependence.run(v, False, start, self.register)[0]

    def known(self, node: Node) -> Decision | None:
        decision = self.policy.known(node)
        return decision and self._noted(node, decision)

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        return self._noted(node, self.policy.decide(node, embeddings))

    def _noted(self, node: Node, decision: Decision) -> Decision:
        register = follow(self.register, decision.origin)
        self.register = self.dependence.run(transform(decision.bits), True, node.start, register)[1]
        return decision


class Stateless:
    """`Greedy` or `BestPaths`, as calls of a pure function, so that like leaves share a trace."""

    def __init__(self, policy: Greedy) -> None:
        self.policy, self.size = policy, policy.list_size
        self.costs = torch.zeros(policy.frames, 1, device=policy.frozen.device)

    def known(self, node: Node) -> Decision | None:
        return self.decide(node, None) if node.is_frozen and self.costs.shape[1] == 1 else None

    def decide(self, node: Node, embeddings: Tensor | None) -> Decision:
        policy = self.policy
        frozen = policy.frozen[node.start : node.start + node.size]
        state = frozen, self.costs, embeddings
        bits, origin, costs = _leaf(policy.model, self.size, node.special, *state)
        self.costs = self.costs if costs is None else costs
        return Decision(bits, origin)

    def finish(self) -> None:
        if self.size > 1:
            self.policy.paths, self.policy.costs = self.costs.shape[1], self.costs.flatten()


@repeated()
def _leaf(
    model: Model,
    list_size: int,
    special: SpecialNode | None,
    frozen: Tensor,
    costs: Tensor,
    embeddings: Tensor | None,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """A `Decision`, and the costs ``[frames, paths]`` after it if they have changed."""
    node, frames = Node(0, len(frozen), special=special), costs.shape[0]
    if embeddings is None or list_size == 1:
        greedy = Greedy(model, frozen, frames)
        decided = greedy.known(node) or greedy.decide(node, cast(Tensor, embeddings))
        return decided.bits, None, None
    paths = BestPaths(model, frozen, frames, list_size)
    paths.paths, paths.costs = costs.shape[1], costs.flatten()
    decided = paths.decide(node, embeddings)
    return decided.bits, decided.origin, paths.costs.view(frames, paths.paths)


class Shaper:
    """Encoding: flip each bit of u ``[n, frames]`` whose odds are above its threshold."""

    def __init__(self, prior: Prior, u: Tensor, thresholds: Sequence[float]) -> None:
        self.prior, self.u, self.thresholds = prior, u, thresholds

    def known(self, node: Node) -> Decision | None:
        span = slice(node.start, node.start + node.size)
        is_fixed = min(self.thresholds[span]) == torch.inf
        return Decision(transform(self.u[span])) if is_fixed else None

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        odds, bits = self.prior.odds(embeddings), self.u[node.start]
        if self.thresholds[node.start] == GIVES_WAY:
            return Decision(bits & (odds > 1 / CERTAIN_ODDS) | (odds > CERTAIN_ODDS))
        return Decision(bits ^ (odds > self.thresholds[node.start]))


class ShapedPaths(BestPaths):
    """List decoding of a shaped code with a `Paired` model; each path draws its own shaping bits.

    All codewords are equally likely, whatever their probability under the process. So a path pays
    for its posterior less its prior, which is its likelihood.
    """

    model: Paired

    def __init__(
        self,
        model: Paired,
        frozen: Tensor,
        frames: int,
        size: int,
        shares: Sequence[float] | None,
        thresholds: Sequence[float],
    ) -> None:
        super().__init__(model, frozen, frames, size, shares)
        self.thresholds, self._is_alone = thresholds, is_single(size, shares)
        self._shaper = Shaper(model.prior, frozen.expand(-1, frames), thresholds)

    def known(self, node: Node) -> Decision | None:
        return self._shaper.known(node) if node.is_frozen and self._is_alone else None

    def decide(self, node: Node, embeddings: Tensor) -> Decision:
        if node.is_frozen and self._is_alone:  # the prior alone decides these bits
            tree = whole_tree(node.size, start=node.start)
            return walk(self.model.prior, self._shaper, tree, self.model.prior_part(embeddings))
        logits, odds = self.model.soft_decision(embeddings).unbind(-1)
        prior, cost = odds.log().clamp_(-SUREST_PRIOR, SUREST_PRIOR), self.model.cost
        if node.is_frozen:
            bits = self._frozen_word(node) ^ (odds > self.thresholds[node.start])
        else:
            bits = _hard(logits - prior)
            if self._is_alone:
                return Decision(bits)
        self.costs = self.costs + (cost(against(logits, bits)) - cost(against(prior, bits)))[0]
        if node.is_frozen or self.list_size == 1:
            return Decision(bits)
        origin, flipped = self._fork((logits - prior).abs()[0])
        return Decision(follow(bits, origin) ^ flipped, origin)


def is_single(list_size: int, shares: Sequence[float] | None) -> bool:
    """Whether no cost is needed. A single path's matters only to soft output."""
    return list_size == 1 and shares is None


def _hard(logits: Tensor) -> Tensor:
    return _as_bits(logits > 0)


def _as_bits(truths: Tensor) -> Tensor:
    """A view saves a copy, but ONNX has none."""
    return truths.to(BIT) if is_traced() else truths.view(BIT)
