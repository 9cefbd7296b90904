"""A simulation's frames from one kernel, and its count of errors from another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from neuralpolar import channels
from neuralpolar.backends.cuda.card import WARPS, Argument, Kernel, card_for
from neuralpolar.backends.cuda.compiler import Variant
from neuralpolar.backends.cuda.layout import LONGEST, code_constants
from neuralpolar.backends.cuda.self_check import are_alike
from neuralpolar.backends.cuda.tables import Tables, integers, packed_bits
from neuralpolar.backends.interface import Frames, UnsupportedError, code_program
from neuralpolar.backends.program.program import Program
from neuralpolar.channels.base import Channel
from neuralpolar.channels.layout import layout_of
from neuralpolar.channels.sources import Simulation
from neuralpolar.checks import Config
from neuralpolar.codes.polar import PolarCode, placement_of
from neuralpolar.devices import CPU, moved
from neuralpolar.modes import in_mode
from neuralpolar.tensors import BIT

_MOST_TAPS, _MOST_STATES, _MOST_OUTCOMES = 32, 8, 256
_PROBED_FRAMES, _PROBED_BITS = 64, 2**16
COUNTER = Variant("count.cu", "count_errors", 32 * WARPS, {"TEAMS": WARPS})


@dataclass(frozen=True)
class Law:
    """A built-in channel as `channels.cuh` simulates it: the name of its type, and its table."""

    name: str
    table: Tensor


def law_of(channel: object) -> Law:
    """The law of a built-in channel. A subclass has none, since it may send in its own way."""
    if type(channel) not in _LAWS or "transmit" in vars(channel):
        raise UnsupportedError(f"no kernel simulates {type(channel).__name__}")
    return _LAWS[type(channel)](channel)


def _linear(noise_var: float, taps: Sequence[float] = (1.0,), echo: float = 0.0) -> Law:
    if len(taps) > _MOST_TAPS:
        raise UnsupportedError(f"no kernel simulates more than {_MOST_TAPS} taps")
    table = torch.tensor([noise_var**0.5, echo, *taps], dtype=torch.float32)
    return Law(f"Linear<{len(taps)}, {int(echo != 0)}>", table)


def _fading(channel: channels.Rayleigh) -> Law:
    if channel.doppler:
        raise UnsupportedError("no kernel simulates a Doppler spread")
    return _modulated(channel, channel.block)


def _modulated(
    channel: channels.PAM | channels.PSK | channels.QAM | channels.Rayleigh, block: int = 0
) -> Law:
    layout, points = channel.layout, torch.view_as_real(channel.points.to("cpu", torch.cfloat))
    deviation = (channel.noise_var / (2 if layout.is_complex else 1)) ** 0.5
    sizes = layout.bits_per_symbol, layout.real_values, block
    table = torch.cat([points.new_tensor([deviation]), points.flatten()])
    return Law("Modulated<{}, {}, {}>".format(*sizes), table)


def _finite_state(channel: channels.FiniteState) -> Law:
    return _tabled(channel.thresholds.cpu(), channel.states)


def _memoryless(channel: channels.BSC | channels.AsymmetricErasure) -> Law:
    return _tabled(torch.tensor(channel.likelihoods, dtype=torch.float64).T.cumsum(1), 1)


def _tabled(sums: Tensor, states: int) -> Law:
    if states > _MOST_STATES or sums.shape[-1] > _MOST_OUTCOMES:
        raise UnsupportedError("no kernel simulates so large a table")
    table = (sums / sums[..., -1:] * 2**62).long().contiguous()
    return Law(f"FiniteState<{states}, {sums.shape[-1] // states}>", table)


_LAWS: dict[type, Callable[..., Law]] = {
    channels.AWGN: lambda channel: _linear(channel.noise_var),
    channels.ISI: lambda channel: _linear(channel.noise_var, channel.taps),
    channels.MANoise: lambda channel: _linear(channel.noise_var, echo=channel.alpha),
    channels.Rayleigh: _fading,
    **dict.fromkeys([channels.PAM, channels.PSK, channels.QAM], _modulated),
    **dict.fromkeys([channels.BSC, channels.BEC, channels.AsymmetricErasure], _memoryless),
    **dict.fromkeys(
        [channels.FiniteState, channels.Ising, channels.Trapdoor, channels.GilbertElliott],
        _finite_state,
    ),
}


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

    backend = "cuda"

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
        *masks, frozen_rows, on_channel = (integers(np.asarray(a), self.device) for a in arrays)
        self.operands: list[Argument] = [*masks, tables.info_rows, program.k]
        self.operands += [frozen_rows, len(frozen_rows)]
        self.operands += [tables.checks, tables.dependence, on_channel]
        self.operands.append(moved(law.table, self.device))
        self.key = torch.zeros(1, dtype=torch.long, device=self.device)
        self.kernel = card.trusted(variant, partial(self._sends, channel))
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

    def _sends(self, channel: Channel, kernel: Kernel) -> bool:
        """Whether x is the encoder's word, and y has the law that the channel gives it."""
        frames = max(_PROBED_FRAMES, _PROBED_BITS // self.code.n)
        x = torch.full((frames, self.code.n), 2, dtype=BIT, device=self.device)
        sent, generator = self._drawn(kernel, 0, frames, x), torch.Generator(self.device)
        with in_mode(checks=False):  # a faulty kernel may give anything for bits
            if not x.equal(self.code.encode(sent.message, sent.frozen)):
                return False
            y = Simulation(channel).send(x, generator.manual_seed(0))
        return bool(sent.message.any() or not self.code.k) and are_alike(channel, x, sent.y, y)

    def _counts(self, kernel: Kernel) -> bool:
        wrong = (torch.arange(40) < 7 * (torch.arange(30)[:, None] % 6)).to(self.device, BIT)
        return self._counted(kernel, wrong, torch.zeros_like(wrong)).tolist() == [25, 525]
