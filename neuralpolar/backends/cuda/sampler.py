"""A simulation's frames from one kernel, and its count of errors from another."""

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.cuda.card import WARPS, Argument, Kernel, card_for
from neuralpolar.backends.cuda.compiler import Variant
from neuralpolar.backends.cuda.laws import Law, law_of
from neuralpolar.backends.cuda.layout import LONGEST, code_constants
from neuralpolar.backends.cuda.tables import Tables, integers, packed_bits
from neuralpolar.backends.interface import Frames, UnsupportedError, code_program
from neuralpolar.backends.program.program import Program
from neuralpolar.channels.base import Channel
from neuralpolar.channels.layout import layout_of
from neuralpolar.checks import Config
from neuralpolar.codes.polar import PolarCode, placement_of
from neuralpolar.devices import CPU, moved
from neuralpolar.modes import in_mode
from neuralpolar.tensors import BIT

COUNTER = Variant("count.cu", "count_errors", 32 * WARPS, {"TEAMS": WARPS})


def sampler_variant(program: Program, length: int, law: Law, is_coset: bool) -> Variant:
    if program.systematic and not is_coset:
        raise UnsupportedError("no kernel encodes systematically")
    if max(program.n, length) > LONGEST:
        raise UnsupportedError(f"no kernel sends more than {LONGEST} bits")
    warps = WARPS if program.n + length <= LONGEST else 2  # each holds both words in shared memory
    constants = {"LENGTH": length, "CHANNEL": law.name, "IS_COSET": is_coset, "THREADS": 32}
    sizes: Config = code_constants(program) | constants | {"TEAMS": warps}
    return Variant("sampler.cu", "sample", 32 * warps, sizes)


class CudaSampler:
    """A `Sampler`. Its key is drawn once, and a frame's samples follow from that and its number."""

    def __init__(
        self, code: PolarCode, channel: Channel, is_coset: bool, generator: torch.Generator
    ) -> None:
        self.code, self.is_coset, self.device = code, is_coset, generator.device
        card, program, law = card_for(self.device), code_program(code), law_of(channel)
        placement, self.layout = placement_of(code, CPU), layout_of(channel)
        variant = sampler_variant(program, code.n, law, is_coset)
        self.warps, tables = variant.threads // 32, Tables.of(program, self.device)

        drawn, fixed = np.zeros((2, program.n), bool)
        not_message = np.concatenate([program.frozen_rows, program.info_rows[program.k :]])
        drawn[program.info_rows], drawn[not_message] = True, is_coset
        fixed[not_message] = False if is_coset else placement.frozen[0].numpy()
        arrays = packed_bits(drawn), packed_bits(fixed), program.frozen_rows, placement.on_channel
        *masks, frozen_rows, on_channel = (
            integers(np.asarray(array), self.device) for array in arrays
        )
        self.operands: list[Argument] = [*masks, tables.info_rows, program.k]
        self.operands += [frozen_rows, len(frozen_rows)]
        self.operands += [tables.checks, tables.dependence, on_channel]
        self.operands.append(moved(law.table, self.device))
        self.key = torch.zeros(1, dtype=torch.long, device=self.device)
        self.kernel = card.trusted(variant, self._encodes)
        self.counter = card.trusted(COUNTER, self._counts)
        self.key.random_(generator=generator)

    def draw(self, first: int, frames: int) -> Frames:
        return self._drawn(self.kernel, first, frames)

    def errors(self, decoded: Tensor, sent: Tensor) -> Tensor:
        return self._counted(self.counter, decoded, sent)

    def _drawn(self, kernel: Kernel, first: int, frames: int, x: Tensor | None = None) -> Frames:
        code, layout = self.code, self.layout
        message = torch.empty(frames, code.k, dtype=BIT, device=self.device)
        frozen = message.new_empty(frames, code.n - code.k) if self.is_coset else None
        dtype = torch.complex64 if layout.is_complex else torch.float32
        y = message.new_empty(frames, *layout.block_shape(code.n), dtype=dtype)
        arrays = self.key, message, frozen, x, y
        kernel(-(-frames // self.warps), frames, first, *arrays, *self.operands)
        return Frames(message, frozen, y, may_hold_nan=False)

    def _counted(self, kernel: Kernel, decoded: Tensor, sent: Tensor) -> Tensor:
        totals = torch.zeros(2, dtype=torch.long, device=self.device)
        kernel(-(-len(sent) // WARPS), *sent.shape, decoded.contiguous(), sent, totals)
        return totals

    def _encodes(self, kernel: Kernel) -> bool:
        x = torch.empty(5, self.code.n, dtype=BIT, device=self.device)
        frames = self._drawn(kernel, 0, len(x), x)
        with in_mode(checks=False):  # a faulty kernel may give anything for bits
            return x.equal(self.code.encode(frames.message, frames.frozen))

    def _counts(self, kernel: Kernel) -> bool:
        wrong = (torch.arange(40) < 7 * torch.arange(6)[:, None]).to(self.device, BIT)
        return self._counted(kernel, wrong, torch.zeros_like(wrong)).tolist() == [5, 105]
