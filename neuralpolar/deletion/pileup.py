"""Several reads of a strand as one word, their consensus, with the evidence for each edit of it.

A joint trellis of the reads grows exponentially with their number. The consensus has one drift, as
a single read has. An edge of its trellis is a few edits, and weighs what their log likelihood
ratios add up to over the reads. That is exact for every word that is one edit away.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.channels.base import PADDING
from neuralpolar.deletion.drift_grid import NEVER
from neuralpolar.devices import moved

# A consensus may be wrong in ways that a read cannot be, so nothing is impossible or certain.
_RAREST = 1e-4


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
        from neuralpolar.backends.kernels.standalone import consensus  # Numba loads slowly

        outputs = y[..., : 3 * steps].detach().cpu().to(torch.int8).numpy()
        lengths = (outputs != PADDING).sum(2)
        strands, rows = np.nonzero(lengths)
        starts = np.searchsorted(strands, np.arange(len(y) + 1))
        clusters = consensus.Clusters(outputs[strands, rows], lengths[strands, rows], starts)

        added, lost, changed = np.clip(rates, _RAREST, 1 - _RAREST)
        odds = np.full((letters, letters + 1), letters * changed / (letters - 1))
        np.fill_diagonal(odds, letters * (1 - changed))
        odds[:, letters] = 1
        kept, plain = 1 - lost, 1 - added
        law = consensus.Law(lost * plain, lost * added, kept * plain, kept * added, odds)
        result = consensus.consensus(clusters, law, steps)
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
        replaced, deleted = (
            pad(edit, (0, 0, 0, reach), value=NEVER) for edit in (replaced, deleted)
        )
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
