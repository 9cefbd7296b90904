"""Belief propagation on the transform's whole graph.

See "A Performance Comparison of Polar Codes and Reed-Muller Codes" by Arıkan. It is no walk: each
round passes logits through all log N stages, from u to x and back.
"""

from dataclasses import replace

import torch
from torch import Tensor

from neuralpolar.backends.tensor.sweep import root_embeddings
from neuralpolar.checks import InputError, flag, whole_number
from neuralpolar.codes.nr import NRCode, message_span
from neuralpolar.codes.placement import Decisions, Stage
from neuralpolar.codes.polar import PolarCode, placement_of
from neuralpolar.codes.transform import transform
from neuralpolar.decoding.decoder import Decoder, on_tensor_path, segment_logits
from neuralpolar.decoding.soft import Soft, SoftStage
from neuralpolar.decoding.walker import mother_model
from neuralpolar.devices import CPU, moved
from neuralpolar.models.base import Model, check_values, frames_at_once
from neuralpolar.models.llr import CERTAIN, LLR, logit_arithmetic
from neuralpolar.modes import is_traced, repeated
from neuralpolar.tensors import BIT, TensorLike, is_readable, origin, plottable, without_autocast

ITERATIONS = 20


class BeliefPropagation(Decoder):
    """A `Decoder` that iterates, for models without memory. Its logits are differentiable in y.

    Args:
        code: The code, with no shaping, wrapping or dependent frozen bits.
        model: Gives the logits and the check node; by default y holds logits.
        iterations: The most rounds.
        early_stopping: End for a frame once its decisions on u encode to those on x.

    Examples:
        >>> y = torch.tensor([2.0, -1.0, 0.5, 0.5], requires_grad=True)
        >>> logits = npl.BeliefPropagation(npl.PolarCode(4, [3])).message_logits(y)
        >>> logits.sum().backward()
        >>> logits.tolist(), y.grad.tolist()
        ([2.0], [1.0, 1.0, 1.0, 1.0])
    """

    def __init__(
        self,
        code: PolarCode,
        model: Model | None = None,
        iterations: int = ITERATIONS,
        early_stopping: bool = True,
    ) -> None:
        super().__init__(code, LLR() if model is None else model)
        if self.model.has_memory:
            raise InputError("bp takes one logit for each bit; give it Equalising(model)")
        if self.model.process or code.wrapping or placement_of(code, CPU).dependence:
            raise InputError(
                "bp needs a code with no shaping, wrapping, convolution or parity-check bits"
            )
        if code.depth > 1:
            raise InputError("bp takes no multilevel code; design it with multilevel=False")
        self.iterations = whole_number("iterations", iterations, 1, 10_000)
        self.early_stopping = flag("early_stopping", early_stopping)

    def _variant(self, code: PolarCode, model: Model, **_: object) -> "BeliefPropagation":
        return BeliefPropagation(code, model, self.iterations, self.early_stopping)

    def _word_stages(self) -> tuple[Stage, SoftStage]:
        return self._decide, self._weigh

    @without_autocast()
    def message_logits(self, y: TensorLike, frozen: TensorLike | None = None) -> Tensor:
        """``[..., k]``: log P(1) / P(0) of each message bit."""
        (outputs, values, batch), code = self._rows(y, frozen), self.code
        outputs, values = moved(outputs, device := self._device(outputs)), moved(values, device)
        if isinstance(code, NRCode):
            inner = on_tensor_path(self._variant(code.segment, logit_arithmetic(self.model)))
            logits = inner.message_logits(segment_logits(code, self.model, outputs))
            logits = logits.flatten(1)[:, message_span(code)]
        else:
            logits = self._beliefs(outputs, values)[0][:, : code.k]
        return plottable(logits.reshape(*batch, code.k).to(origin(y)))

    @without_autocast()
    def soft(self, y: TensorLike, frozen: TensorLike | None = None) -> Soft:
        """As `Decoder.soft`. The graph's cycles make the logits and the confidence too sure."""
        soft = self._soft(y, frozen)
        return replace(soft, logits=plottable(soft.logits))

    def _weigh(self, y: Tensor, frozen: Tensor) -> Soft:
        payload, sent = self._beliefs(y, frozen)
        return Soft(*self._harden(payload, frozen), payload.detach().abs().sigmoid().prod(1), sent)

    def _decide(self, y: Tensor, frozen: Tensor) -> Decisions:
        self.backends_used.add("torch")
        return Decisions(*self._harden(self._beliefs(y, frozen)[0], frozen), y)

    def _harden(self, payload: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        bits, crc, k = (payload > 0).to(BIT), self.code.crc, self.code.k
        errors = bits[:, k:] ^ crc.checksum(bits[:, :k]) ^ frozen[:, -crc.length :] if crc else None
        return bits[:, :k].contiguous(), (bits[:, :0] if errors is None else errors).sum(1) == 0

    def _beliefs(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        """The logits of the message and its CRC, and those of the sent bits."""
        code, size, model = self.code, self.code.mother_length, mother_model(self.code, self.model)
        placement, beliefs = placement_of(code, y.device), []
        rule = self.model if isinstance(self.model, LLR) else logit_arithmetic(model)
        step = frames_at_once(rule, 8 * size * size.bit_length(), y.device)
        frozen = frozen.expand(y.shape[0], -1)
        batches = (
            [(y, frozen)] if is_traced() else zip(y.split(step), frozen.split(step), strict=True)
        )
        for rows, values in batches:
            check_values(model, rows)
            wide = rows.dtype in (torch.float64, torch.complex128)
            channel = model.soft_decision(root_embeddings(model, rows, size, code.order, wide))
            known = (2 * placement.place_frozen(values)[0] - 1).to(channel.dtype) * CERTAIN
            u, x = self._propagate(rule, known.index_fill(0, placement.info_set, 0), channel)
            payload = (x if code.systematic else u)[placement.info_set]
            beliefs.append((payload, x[placement.on_channel]))
        payload, sent = (torch.cat(column, 1).T for column in zip(*beliefs, strict=True))
        return payload, sent

    def _propagate(self, rule: LLR, known: Tensor, channel: Tensor) -> tuple[Tensor, Tensor]:
        """From what is known of u and of x, each ``[n, frames]``, to the beliefs about them."""
        stages = channel.shape[0].bit_length() - 1
        inward = [torch.zeros_like(channel)] * stages + [channel]
        beliefs = channel.new_zeros(2, *channel.shape)
        active = torch.arange(channel.shape[1], device=channel.device)
        for remaining in reversed(range(self.iterations)):
            outward = [known]
            for stage in range(stages):
                outward += _through(rule, stage, outward[stage], inward[stage + 1])
            for stage in reversed(range(stages)):
                (inward[stage],) = _through(rule, stage, inward[stage + 1], outward[stage])
            if remaining and not (self.early_stopping and is_readable(channel)):
                continue
            now = torch.stack([inward[0] + known, inward[-1] + outward[-1]])
            beliefs = beliefs.index_copy(2, active, now)
            if remaining:
                u, x = (now > 0).to(BIT)
                if not len(going := (transform(u) != x).any(0).nonzero()[:, 0]):
                    break
                if len(going) < len(active):
                    active, known = active[going], known.index_select(1, going)
                    inward = [logits.index_select(1, going) for logits in inward]
        return beliefs[0], beliefs[1]


@repeated()
def _through(rule: LLR, stage: int, coming: Tensor, opposite: Tensor) -> tuple[Tensor]:
    """Pass logits through one stage. It is its own inverse, so one rule serves both ways."""
    upper, lower = coming.unflatten(0, (-1, 2, 1 << stage)).unbind(1)
    far_upper, far_lower = opposite.unflatten(0, (-1, 2, 1 << stage)).unbind(1)
    pair = rule.check_node(upper, lower + far_lower), rule.check_node(upper, far_upper) + lower
    return (torch.stack(pair, 1).flatten(0, 2),)
