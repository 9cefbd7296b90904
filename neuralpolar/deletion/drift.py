"""Models of channels that delete and insert, where the receiver does not know its place.

They are trellises whose state is the drift. `parts` makes the sections, and the walks join them as
they join those of any other trellis.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.kernels import COMPILED_STATES
from neuralpolar.channels.base import PADDING
from neuralpolar.channels.inputs import InputProcess, input_states
from neuralpolar.channels.layout import Layout, check_whole_symbols
from neuralpolar.checks import InputError, real_number
from neuralpolar.codes.placement import Decisions, Stage
from neuralpolar.codes.polar import PolarCode, reencoded
from neuralpolar.codes.wrapping import Wrapping, input_block
from neuralpolar.deletion.clusters import decode_clusters
from neuralpolar.deletion.drift_band import Band, Grid, drift_range, in_bits, is_possible, step_laws
from neuralpolar.deletion.guard_bands import GuardBands
from neuralpolar.deletion.letters import UNKNOWN, as_clusters, symbols_of
from neuralpolar.devices import precision
from neuralpolar.models.base import Part, check_values
from neuralpolar.models.exact import DRIFT_TOLERANCE
from neuralpolar.models.prior import log_prior
from neuralpolar.models.trellis import MAX_STATES, TrellisModel
from neuralpolar.tensors import TensorLike, is_checked

_FLOATS_AT_ONCE = 2**23
_LETTERS_AT_ONCE = 2**17
# Beyond this length, a strand's band is too wide to keep every drift.
_LONGEST_EXACT_STRAND = 16


@dataclass(frozen=True)
class Edges:
    """The log edges of some frames, and the outputs that each has."""

    rows: Tensor
    weights: Tensor
    lengths: Tensor


class Sections(TrellisModel):
    """A trellis whose y already is its log sections."""

    def __init__(self, states: int, process: InputProcess | None) -> None:
        super().__init__(states)
        self.process = process

    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return y.to(dtype)


_walked = lru_cache(maxsize=256)(Sections)


class DriftModel(Sections):
    """One trellis over the whole received word, or over the consensus of a cluster of reads.

    A subclass supplies the weights of its edges.

    Args:
        reach: The most outputs that one symbol can give.
        process: The input, if it is not uniform.
        tolerance: The most that dropping unlikely drifts may add to the FER; 0 drops none.
        layout: The form of the outputs.
    """

    layout = Layout(variable_length=True)

    def __init__(
        self, reach: int, process: InputProcess | None, tolerance: float, layout: Layout = layout
    ) -> None:
        super().__init__(input_states(process), process)
        self.layout, self.letters = layout, 2**layout.bits_per_symbol
        if layout.clustered:
            self.alphabet_size = 2 if self.letters == 2 else UNKNOWN + 1
        if process and layout.clustered:
            raise InputError("strands that are read in clusters need input=uniform")
        if process and process.start is not None:
            raise InputError("a channel that deletes or inserts needs an input without a start")
        self.reach, self.tolerance = reach, real_number("tolerance", tolerance, 0, 0.5)

    @abstractmethod
    def log_edges(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """As `Channel.log_edges`."""

    def cluster_edges(self, y: Tensor, steps: int, dtype: torch.dtype) -> Iterator[Edges]:
        """For clusters ``[strands, reads, outputs]`` of strands with this many letters."""
        raise NotImplementedError

    def parse_outputs(self, y: TensorLike) -> Tensor:
        return as_clusters("y", y) if self.layout.clustered else super().parse_outputs(y)

    def decoding_stage(self, code: PolarCode, walk: Stage) -> Stage:
        if self.layout.clustered:
            return partial(decode_clusters, code, self.letters, self.log_posteriors, walk)
        return partial(self._check_words, code, walk)

    def _check_words(self, code: PolarCode, walk: Stage, y: Tensor, frozen: Tensor) -> Decisions:
        """Fail the frames whose codeword cannot have given their outputs."""
        message, passed, _ = walk(y, frozen)
        return Decisions(message, passed & self.explains(y, reencoded(code, message, frozen)), y)

    def check_wrapping(self, wrapping: Wrapping) -> None:
        if self.letters > 2:
            raise InputError(f"a code for strands of four letters cannot have {wrapping}")
        if wrapping.splits_columns:
            super().check_wrapping(wrapping)

    def parts(
        self, y: Tensor, n: int, wrapping: Wrapping | None, wide: bool = False
    ) -> Iterator[Part]:
        """Make the frames' trellis sections, in groups whose bands have about the same width."""
        positions = cast(GuardBands, wrapping).positions(n) if wrapping else np.arange(n)
        check_whole_symbols(n, bits := self.layout.bits_per_symbol)
        positions, block = positions[: n // bits], input_block(wrapping, n) // bits
        steps = int(positions[-1]) + 1
        for rows, grid in self._grids(y, steps, precision(wide, y)):
            band = Band(grid, self.process, positions, block, self._tolerance(steps))
            widths, order = (bits * band.widths).sort(descending=True, stable=True)
            if self.layout.clustered and (count := int((widths > MAX_STATES).sum())):
                # Those are mere scraps of their strands, and must not stop the others.
                yield self._part(rows[order[:count]], grid.edges.new_zeros(count, n, 2, 1, 1))
                widths, order = widths[count:], order[count:]
            while len(order):
                count = self._frames_at_once(int(widths[0]), bits * steps)
                # A few wide frames must not keep the others from the compiled walk.
                count = min(count, int((widths * self.states > COMPILED_STATES).sum()) or count)
                sections = in_bits(band.log_sections(order[:count], int(widths[0]) // bits))
                yield self._part(rows[order[:count]], sections)
                widths, order = widths[count:], order[count:]

    def explains(self, y: Tensor, sent: Tensor) -> Tensor:
        """Whether each row of y can have come from that row of bits."""
        verdicts = torch.zeros(len(y), dtype=torch.bool, device=y.device)
        for rows, grid in self._grids(y, sent.shape[1], torch.float32):
            verdicts[rows] = is_possible(_total(grid, grid.known_weights(sent[rows]), 1))
        return verdicts

    def log_posterior(self, x: Tensor, y: Tensor) -> Tensor:
        """log P(x | y) for words without guard bands: minus the leaves' cross-entropies."""
        if self.layout.clustered:
            return self.log_posteriors(x[None], y)[0]
        n, values = x.shape[1], []
        for rows, grid in self._grids(y, n, torch.float32, is_blind=not is_checked(y)):
            weights = grid.weights(step_laws(self.process, grid.edges), [0] * n)
            given_x = _total(grid, grid.known_weights(x[rows]), 1)
            values.append(given_x - _total(grid, iter(weights), self.states))
        section = (self.process or InputProcess.bernoulli(0.5)).section()
        return torch.cat(values) + log_prior(section, x)

    def log_posteriors(self, words: Tensor, y: Tensor) -> Tensor:
        """log P(word | y) for several words ``[words, strands, n]`` of each cluster."""
        sent = symbols_of(words, self.layout.bits_per_symbol)
        values = torch.empty(sent.shape[:2], dtype=torch.float32, device=y.device)
        for rows, grid in self._grids(y, steps := sent.shape[2], torch.float32):
            any_word = grid.weights(step_laws(None, grid.edges), [0] * steps)
            given_word = [_total(grid, grid.known_weights(word[rows]), 1) for word in sent]
            values[:, rows] = torch.stack(given_word) - _total(grid, iter(any_word), 1)
        return values - words.shape[2] * math.log(2)

    def _tolerance(self, steps: int) -> float:
        is_long = self.layout.clustered and steps > _LONGEST_EXACT_STRAND
        return self.tolerance or (DRIFT_TOLERANCE if is_long else 0)

    def _grids(
        self, y: Tensor, steps: int, dtype: torch.dtype, is_blind: bool = False
    ) -> Iterator[tuple[Tensor, Grid]]:
        """The grids of a batch's frames. Blind ones hold every drift, so the host need not wait."""
        if not len(y):
            return
        check_values(self, y)
        is_exact = not self._tolerance(steps)
        if self.layout.clustered:
            count = max(1, _LETTERS_AT_ONCE // (steps * max(4, y.shape[1])))
            for first in range(0, len(y), count):
                for edges in self.cluster_edges(y[first : first + count], steps, dtype):
                    reach = edges.weights.shape[-1] - 1
                    drifts = drift_range(edges.lengths, steps, reach, is_exact)
                    yield first + edges.rows, Grid(edges.weights, edges.lengths, steps, drifts)
            return
        lengths = (y != PADDING).sum(1)
        most = self.reach * steps
        widest = (-steps, most - steps) if is_blind else None
        low, high = widest or drift_range(lengths, steps, self.reach, is_exact)
        count = max(1, _FLOATS_AT_ONCE // (steps * max(high - low + 1, 32) * self.states))
        y = y[:, : most if is_blind else min(int(lengths.max()), most)]
        for rows in torch.arange(len(y), device=y.device).split(count):
            drifts = widest or drift_range(lengths[rows], steps, self.reach, is_exact)
            yield rows, Grid(self.log_edges(y[rows], dtype), lengths[rows], steps, drifts)

    def _frames_at_once(self, width: int, steps: int) -> int:
        states = width * self.states
        if states > MAX_STATES:
            raise InputError(
                f"the drift takes {states} trellis states, more than the {MAX_STATES} that can be "
                f"decoded; raise tolerance above {self.tolerance:g}, or use a shorter code"
            )
        return 1 << max(1, _FLOATS_AT_ONCE // (steps * states**2)).bit_length() - 1

    def _part(self, rows: Tensor, sections: Tensor) -> Part:
        return Part(rows, _walked(sections.shape[-1], self.process), sections)


def _total(grid: Grid, weights: Iterator[Tensor], states: int) -> Tensor:
    return grid.total(deque(grid.forward(weights, states), maxlen=1)[0])
