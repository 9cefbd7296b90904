"""A few frames on which a kernel must agree with the tensor path before it is trusted.

They enter after E, as random numbers, so the check does not depend on the user's outputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from neuralpolar.backends.interface import Policy
from neuralpolar.backends.program.program import Program
from neuralpolar.backends.tensor.decoder import TensorDecoder
from neuralpolar.backends.tensor.sweep import leaf_logits_against, sweep_block
from neuralpolar.channels.base import Channel
from neuralpolar.models.base import Model, with_parts
from neuralpolar.models.llr import LLR
from neuralpolar.models.matched import matched
from neuralpolar.models.nodes import NetworkNodes, NodeSpec
from neuralpolar.models.nsc import normalised
from neuralpolar.models.trellis import TrellisModel
from neuralpolar.modes import in_mode
from neuralpolar.tensors import BIT

# A prime, so that a frame's copies fall to other threads and rounds.
_FRAMES, _MOST_FLOATS = 23, 2**24
# Once rounding has turned one decision, the rest differ too. In noise, and after a thousand bits,
# that happens to many frames. A fault shows from the start.
_FIRST_BITS, _SHORT = 24, 1024
_QUANTILES = (0.001, 0.02, 0.15, 0.3, 0.5, 0.7, 0.85, 0.98, 0.999)


class _Sections(TrellisModel):
    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return y


@dataclass(frozen=True)
class Probe:
    """`inputs` for a kernel, and the `y` from which `model` makes the same embeddings."""

    program: Program
    inputs: list[Tensor]
    frozen: Tensor
    model: Model
    y: Tensor
    is_precise: bool

    def outputs(
        self, run: Callable[[list[Tensor], Tensor], Sequence[Tensor]], at_once: int
    ) -> list[Tensor] | None:
        """What `run` gives for the frames, if their copies in later rounds all get the same."""
        count = len(self.frozen)
        rows = torch.arange(count + 2 * at_once, device=self.frozen.device) % count
        results = run([values[rows] for values in self.inputs], self.frozen[rows])
        is_steady = all(values.equal(values[rows]) for values in results)
        return [values[:count] for values in results] if is_steady else None

    @torch.no_grad()
    @in_mode(kernels=False)
    def is_decoded_as(self, messages: Tensor, passed: Tensor, policy: Policy) -> bool:
        """Whether the frames agree, but for those that a bias as small as rounding would change.

        Networks amplify 16-bit rounding on noise, so only half of their frames must agree. A fault
        spoils them all, or else makes a frame differ from its copies.
        """

        def decoded(bias: float) -> Tensor:
            unbiased = (model := with_parts(self.model)).soft_decision
            vars(model)["soft_decision"] = lambda leaves: unbiased(leaves) + bias
            decoder = TensorDecoder(self.program, model, policy, self.y.device)
            return self._compared(*decoder(self.y, self.frozen))

        expected, rounding = decoded(0), 1e-4 if self.is_precise else 0.1
        is_wrong = (self._compared(messages, passed) != expected).any(1)
        if is_wrong.sum() <= (allowed := len(is_wrong) // 16):
            return True
        is_stable = ((decoded(rounding) == expected) & (decoded(-rounding) == expected)).all(1)
        allowed = allowed if self.is_precise else max(2 * allowed, int(is_stable.sum()) // 2)
        return int((is_wrong & is_stable).sum()) <= allowed

    def _compared(self, messages: Tensor, passed: Tensor) -> Tensor:
        if self.is_precise and self.program.n <= _SHORT:
            return torch.cat([messages, passed[:, None]], 1).cpu()
        first = self.program.info_rows[: self.program.k].argsort()[:_FIRST_BITS]
        return messages.cpu()[:, torch.from_numpy(first)]

    @torch.no_grad()
    def is_swept_as(self, error_logits: Tensor) -> bool:
        """For a genie, whose frozen values are x."""
        depths = sweep_block(self.model, self.frozen, self.y, self.program.order)
        expected = leaf_logits_against(self.model, depths)
        is_near = (error_logits - expected).abs() <= 0.1 + 0.05 * expected.abs()
        return bool(is_near.float().mean() > 0.95)


def probe_for(program: Program, model: Model, spec: NodeSpec, device: torch.device) -> Probe:
    generator = torch.Generator().manual_seed(0)
    frames = max(1, min(_FRAMES, _MOST_FLOATS // (program.n * spec.width)))
    shape = frames, len(program.frozen_rows) + program.crc_length
    frozen = torch.randint(2, shape, generator=generator, dtype=BIT, device="cpu").to(device)

    def noise(*axes: int) -> Tensor:
        shape = frames, program.n, *axes
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    def exact(spec: NodeSpec) -> tuple[Model, Tensor]:
        """The noise is strong, so that even the worst bit channels have a logit."""
        if spec.rule:
            return LLR(spec.rule), 20 * noise()
        sections = 2 * noise(2, spec.states, spec.states) + 10 * noise(2, 1, 1)
        return _Sections(spec.states), sections

    if not isinstance(spec, NetworkNodes):
        reference, y = exact(spec)
        return Probe(program, [y], frozen, reference, y, is_precise=True)
    inputs = [noise(spec.features)]
    y = normalised(inputs[0]) if spec.normalises else inputs[0]
    if spec.carried:
        carrier, carried = exact(spec.carried)
        inputs.append(carried)
        y = torch.cat([y, carrier.embed(carried).reshape(frames, program.n, -1)], -1)
    reference = with_parts(cast(Model, model.model) if spec.matching else model)
    vars(reference)["embed"] = lambda embeddings, wide=False: embeddings
    if spec.matching:
        reference, y = matched(reference, spec.matching), y[:, spec.matching.places_on(device)]
    return Probe(program, inputs, frozen, reference, y, is_precise=False)


def are_alike(channel: Channel, x: Tensor, y: Tensor, expected: Tensor) -> bool:
    """Whether two sets of outputs for x have one law, as far as a few histograms show.

    Those are of the outputs, of their steps, and of the logits, which show even a faint noise.
    """

    def views(outputs: Tensor) -> list[Tensor]:
        values = (torch.view_as_real(outputs) if outputs.is_complex() else outputs).float()
        signs = 1 - 2 * x
        logits = [channel.logits(outputs)[:, : x.shape[1]] * signs] if channel.has_logits else []
        return [view.flatten(1).cpu() for view in (values, values - values.roll(1, 1), *logits)]

    if not y.isfinite().all() or y.abs().max() > 2 + 2 * expected.abs().max():
        return False
    for ours, theirs in zip(views(y), views(expected), strict=True):
        ranked = theirs.flatten().sort().values
        for edge in ranked[(torch.tensor(_QUANTILES) * (len(ranked) - 1)).long()]:
            # Frames are independent, so their spread gives a standard error.
            gaps = ((ours <= edge).sum(1) - (theirs <= edge).sum(1)).float()
            if gaps.sum().abs() > 6 * gaps.std() * len(gaps) ** 0.5 + 1:
                return False
    return True
