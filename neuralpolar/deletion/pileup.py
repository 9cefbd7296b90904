"""Several reads of a strand as one word, their consensus, with the evidence for each edit of it.

A joint trellis of the reads grows exponentially with their number. The consensus has one drift, as
a single read has. An edge of its trellis is a few edits, and weighs what their log likelihood
ratios add up to over the reads. That is exact for every word that is one edit away.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, one_hot, pad

from neuralpolar.backends.kernels import standalone
from neuralpolar.channels.base import PADDING
from neuralpolar.checks import Config, whole_number
from neuralpolar.deletion.drift_band import NEVER
from neuralpolar.devices import moved
from neuralpolar.models.learned import MAX_WINDOW, sizes_of

# A consensus may be wrong in ways that a read cannot be, so nothing is impossible or certain.
_RAREST = 1e-4
# Reads are aligned as if each kind of error had this rate. The network learns the difference.
ALIGNMENT_RATES = (0.025, 0.025, 0.025)
# The letters over which the nearness of an end fades.
_NEARNESS = (1.0, 4.0, 16.0)
_NATS = 4.0


@dataclass(frozen=True)
class Pileup:
    """The edits at a place are: each letter in its place, each letter before it, and its deletion.

    Attributes:
        letters: ``[strands, places]``, the consensus. At least one place is padding.
        repeats: ``[strands, places, edits]``, the number of edits that give the same word.
        ratios: ``[reads, places, edits]``, each read's log likelihood ratios.
        fits: ``[reads]``, the nats for each letter by which a read is likelier than noise.
        strands: ``[reads]``, the strand of each.
    """

    letters: Tensor
    repeats: Tensor
    ratios: Tensor
    fits: Tensor
    strands: Tensor

    @classmethod
    def of(cls, y: Tensor, steps: int, letters: int, rates: tuple[float, ...]) -> "Pileup":
        """Align clusters ``[strands, reads, outputs]``, on the host.

        Args:
            steps: The letters in a strand.
            letters: The size of the alphabet.
            rates: Those of insertions, deletions and substitutions.
        """
        outputs = y[..., : 3 * steps].detach().cpu().to(torch.int8).numpy()
        lengths = (outputs != PADDING).sum(2)
        strands, rows = np.nonzero(lengths)
        starts = np.searchsorted(strands, np.arange(len(y) + 1))
        of_reads = outputs[strands, rows], lengths[strands, rows]
        clusters = standalone.consensus.Clusters(*of_reads, starts)

        added, lost, changed = np.clip(rates, _RAREST, 1 - _RAREST)
        odds = np.full((letters, letters + 1), letters * changed / (letters - 1))
        np.fill_diagonal(odds, letters * (1 - changed))
        odds[:, letters] = 1
        kept, plain = 1 - lost, 1 - added
        law = standalone.consensus.Law(lost * plain, lost * added, kept * plain, kept * added, odds)
        result = standalone.consensus.consensus(clusters, law, steps)
        places = (result.letters != PADDING).sum(1).max() + 1
        arrays = *(array[:, :places] for array in result[:3]), result.fits, strands
        return cls(*(moved(torch.from_numpy(array), y.device) for array in arrays))

    @property
    def lengths(self) -> Tensor:
        return (self.letters != PADDING).sum(1)

    def summed(self, values: Tensor) -> Tensor:
        """Over each strand's reads."""
        total = values.new_zeros(len(self.letters), *values.shape[1:])
        return total.index_add(0, self.strands, values)

    def log_edges(self, ratios: Tensor, reach: int) -> Tensor:
        """As `Channel.log_edges`, from each strand's log ratios ``[strands, places, edits]``."""
        letters, places = ratios.shape[2] // 2, ratios.shape[1]
        replaced, inserted, deleted = (ratios - self.repeats.log()).split(letters, 2)
        replaced = pad(replaced, (0, 0, 0, reach), value=NEVER)
        deleted = pad(deleted, (0, 0, 0, reach), value=NEVER)
        left = (self.lengths[:, None] - torch.arange(places, device=ratios.device))[..., None]
        edges = [inserted, replaced[:, :places]]
        kept_first, passed = edges[1], torch.zeros_like(deleted[:, :places])
        for extra in range(1, reach):
            passed = passed + deleted[:, extra - 1 :][:, :places]
            kept_first = kept_first + deleted[:, extra:][:, :places]
            kept_last = passed + replaced[:, extra:][:, :places]
            # Deletions go with the next letter, but those at the end have none.
            edges.append(torch.where(left == extra + 1, kept_last.logaddexp(kept_first), kept_last))
        return torch.stack(edges, -1)


class _Convolutions(nn.Module):
    """Along ``[rows, places, features]``. A strand's end looks the same however it is padded."""

    def __init__(self, inputs: int, hidden: int, layers: int, window: int) -> None:
        super().__init__()
        self.window = window
        sizes = pairwise([inputs, *[hidden] * layers])
        self.layers = nn.ModuleList(nn.Linear((2 * window + 1) * a, b) for a, b in sizes)

    def forward(self, values: Tensor, is_inside: Tensor) -> Tensor:
        places = values.shape[1]
        for depth, layer in enumerate(self.layers):
            padded = pad(values * is_inside, (0, 0, self.window, self.window))
            shifts = [padded[:, first : first + places] for first in range(2 * self.window + 1)]
            change = gelu(layer(torch.cat(shifts, 2)))
            values = values + change if depth else change
        return values


class PileupNetwork(nn.Module):
    """One stage corrects each read's ratios. Another sees their mean, and weighs their sum.

    So it takes any number of reads, in any order. It sees only a few letters around each place.
    """

    def __init__(self, letters: int, reach: int, options: Config) -> None:
        super().__init__()
        sizes = sizes_of(options)
        self.window = window = whole_number("window", sizes["window"], 0, MAX_WINDOW)
        hidden = whole_number("hidden", sizes["hidden"], 1, 2**12)
        layers = whole_number("layers", sizes["layers"], 1, 2**6)
        self.letters, self.reach, edits = letters, reach, 2 * letters + 1
        context = 2 * letters + 1 + 2 * len(_NEARNESS)
        self.each = _Convolutions(edits + context + 1, hidden, layers, window)
        self.joint = _Convolutions(hidden + edits + context + 2, hidden, layers + 1, window)
        self.for_read = nn.Linear(hidden, edits)
        self.for_strand = nn.Linear(hidden, edits + letters * (reach + 1))
        for weights in *self.for_read.parameters(), *self.for_strand.parameters():
            nn.init.zeros_(weights)

    def forward(self, pileup: Pileup, steps: int) -> Tensor:
        """The consensus's log edges."""
        dtype, strands = self.for_read.weight.dtype, pileup.strands
        context, is_inside = (part.to(dtype) for part in self._context(pileup))
        fits = pileup.fits[:, None, None].expand(*pileup.ratios.shape[:2], 1)
        shown = torch.cat([pileup.ratios / _NATS, context[strands], 2 * fits - 2], 2).to(dtype)
        features = self.each(shown, is_inside[strands])
        # A stray read says nothing, however many of them there are.
        belongs = (4 * pileup.fits).clamp(0, 1)[:, None, None]
        ratios = pileup.summed(pileup.ratios + belongs * self.for_read(features))
        count = pileup.summed(belongs).clamp(min=1)

        surplus = ((pileup.lengths - steps) / steps**0.5).tanh()[:, None, None]
        overall = torch.cat([count.rsqrt(), surplus], 2).expand(-1, ratios.shape[1], -1)
        pooled = pileup.summed(belongs * features) / count, ratios / (_NATS * count)
        features = self.joint(torch.cat([*pooled, context, overall], 2).to(dtype), is_inside)
        trust, changes = self.for_strand(features).float().tensor_split([ratios.shape[2]], 2)
        # Independent reads add up, and those that err together count for less. It starts between.
        weighed = ratios * count ** (2 * trust.sigmoid() - 1).mul(0.5).sub(0.25)
        return pileup.log_edges(weighed, self.reach) + changes.unflatten(2, (self.letters, -1))

    def _context(self, pileup: Pileup) -> tuple[Tensor, Tensor]:
        """The consensus's letters, its runs and its ends; and which places it has."""
        letters = one_hot(pileup.letters.long() + 1, self.letters + 1)[..., 1:]
        passed = torch.arange(letters.shape[1], device=letters.device).expand(len(letters), -1)
        left = pileup.lengths[:, None] - passed
        ends = [(-gap.abs() / scale).exp() for gap in (passed, left) for scale in _NEARNESS]
        runs = pileup.repeats[..., self.letters :].log()
        return torch.cat([letters, runs, torch.stack(ends, 2)], 2), (left >= 0)[..., None]
