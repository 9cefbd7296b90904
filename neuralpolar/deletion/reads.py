"""Strands of DNA and their reads, as a recording of a channel."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.base import plain_values
from neuralpolar.channels.layout import Layout
from neuralpolar.channels.sources import Samples, Source, Splits, spans
from neuralpolar.checks import Config, InputError, whole_number
from neuralpolar.deletion.channels import MOST_READS
from neuralpolar.deletion.letters import (
    STRETCH,
    UNKNOWN,
    as_letters,
    bits_of_letters,
    padded,
    spelled,
    stretches,
    symbols_of,
)
from neuralpolar.deletion.strand_file import (
    Cluster,
    Record,
    read_clusters,
    read_strands,
    refuse_primers,
)
from neuralpolar.files import PathLike
from neuralpolar.formats.descriptions import READS, READS_FILES
from neuralpolar.tensors import TensorLike, as_bits
from neuralpolar.training.link import Link, RecordedLink, as_link

LAYOUT = Layout(2, variable_length=True, clustered=True)
_Item = TypeVar("_Item")
# Training shows a model up to this many reads at a time, whatever number is asked for.
_READS_IN_TRAINING = 16
# A model's file names this many of the strands that it has seen.
_SKETCH = 256
_UNLIKE_IN_A_ROW = 8


class Reads:
    """Strands of DNA that were written, and what was read of each. It stands in for a channel.

    The strands are cut into three consecutive parts, as a `Capture` is. A code for them has
    ``n = 2 * letters``. A strand without any read counts as a lost frame in error rates. Training,
    design and information rates leave it out.

    Args:
        strands: Strings of A, C, G and T, all of one length.
        clusters: For each strand, a list of its reads.
        reads: Use this many reads at a time, or all of a strand that has fewer. Rates and error
            counts take its first ones. A model that is trained here suits any other number too.
        split: The shares of the training, design and test parts.

    Attributes:
        n: The bits in a strand.

    Examples:
        >>> npl.Reads(["ACGT", "GGTA", "TTAC"], [["ACT", "acgt"], [], ["TNAC"]], reads=2)
        Reads(2 strands of 4 letters with 3 reads, 2 at a time; 1 more have no read)
    """

    def __init__(
        self,
        strands: Sequence[str],
        clusters: Sequence[Sequence[str]],
        reads: int = 4,
        split: Sequence[float] = (0.6, 0.2, 0.2),
    ) -> None:
        self.reads = whole_number("reads", reads, 1, MOST_READS)
        grouped = _grouped(_listed("strands", strands), _listed("clusters", clusters))
        kept = {strand: cluster for strand, cluster in grouped.items() if cluster}
        if not kept:
            raise InputError("no strand has a read")
        self._unread, self._total = len(grouped) - len(kept), sum(map(len, kept.values()))
        letters = np.frombuffer(b"".join(kept), np.int8).reshape(len(kept), -1)
        self.n = 2 * letters.shape[1]
        sizes = torch.tensor([min(len(cluster), MOST_READS) for cluster in kept.values()])
        # The rest of a read that is far too long would only widen every other.
        every = [read[: self.n] for cluster in kept.values() for read in cluster[:MOST_READS]]
        pool = torch.from_numpy(padded([[*every, every[0][:0]]])[0])
        x, starts = bits_of_letters(torch.tensor(letters)), sizes.cumsum(0) - sizes
        self._spans = spans(split, len(kept))
        # A strand without a read goes with the one before it.
        numbers = torch.tensor([bool(cluster) for cluster in grouped.values()]).cumsum(0)
        lost = (numbers - 1).clamp(min=0).bincount() - 1
        counts = [max(reads, _READS_IN_TRAINING), reads, reads]
        parts = []
        for (name, (a, b)), count in zip(self._spans.items(), counts, strict=True):
            parts.append(_Strands(name, x[a:b], starts[a:b], sizes[a:b], lost[a:b], pool, count))
        self.parts = Splits(*parts)
        self._digests = [hashlib.sha256(strand).hexdigest()[:12] for strand in kept]
        content = letters.tobytes() + pool.numpy().tobytes()
        self.fingerprint = hashlib.sha256(content).hexdigest()[:16]
        self.origin = {"_target_": READS, **plain_values({"reads": reads, "split": split})}

    @classmethod
    def read(
        cls,
        strands: PathLike,
        clusters: PathLike,
        reads: int = 4,
        split: Sequence[float] = (0.6, 0.2, 0.2),
    ) -> "Reads":
        """Open two files, as plain lines of letters, FASTA or FASTQ.

        Args:
            strands: The strands.
            clusters: Their reads. Either a line of "=" comes before each strand's, in the strands'
                order, or each read's name starts with its strand's.
            reads: As for `Reads`, like `split`.
        """
        written = read_strands(strands)
        groups = read_clusters(clusters, written)
        refuse_primers(groups, len(written[0].letters), clusters)
        _check_match(written, groups, strands, clusters)
        letters = [record.letters for record in written]
        made = cls(letters, [cluster.reads for cluster in groups], reads, split)
        files = plain_values({"strands": strands, "clusters": clusters})
        made.origin = made.origin | files | {"_target_": READS_FILES}
        return made

    @staticmethod
    def spell(words: TensorLike) -> list[str]:
        """The strand for each codeword ``[strands, n]``. A is 00, C is 01, G is 10 and T is 11.

        Examples:
            >>> npl.Reads.spell([[0, 0, 1, 0, 1, 1]])
            ['AGT']
        """
        letters = symbols_of(as_bits("words", words), 2).cpu().numpy()
        return [spelled(row) for row in letters.reshape(-1, letters.shape[-1])]

    def provenance(self) -> Config:
        """What a model notes of its samples."""
        seen = sorted(self._digests[: self._spans["design"][1]])[:_SKETCH]
        return {"capture": self.fingerprint, "strands_seen": seen}

    def check_unseen_by(self, name: str, provenance: Config) -> None:
        seen = provenance.get("strands_seen")
        tested = set(self._digests[self._spans["test"][0] :])
        # Short strands repeat by chance.
        if isinstance(seen, list) and self.n >= 48 and not tested.isdisjoint(map(str, seen)):
            raise InputError(
                f"{name} was trained on strands that are in this test part; keep the order and the "
                "split that it was trained with, or give other strands"
            )

    def __str__(self) -> str:
        return (
            f"{len(self._digests)} strands of {self.n // 2} letters with {self._total} reads, "
            f"{self.reads} at a time" + f"; {self._unread} more have no read" * bool(self._unread)
        )

    def __repr__(self) -> str:
        return f"Reads({self})"


@as_link.register
def _as_link(reads: Reads, config: Config | None = None) -> Link:
    link = RecordedLink(reads, config)
    link.note = f"reads: {reads}"
    return link


@dataclass(frozen=True)
class _Strands(Source):
    """One part. Strand i has `sizes[i]` rows of `pool` from `starts[i]`. The last is blank."""

    name: str
    x: Tensor
    starts: Tensor
    sizes: Tensor
    lost: Tensor
    pool: Tensor
    reads: int

    def layout(self, generator: torch.Generator) -> Layout:
        return LAYOUT

    def frames_available(self, n: int) -> int:
        return len(self.x)

    def lost_frames(self, frames: int) -> int:
        return int(self.lost[:frames].sum())

    def training_block(self, n: int) -> int:
        return self.x.shape[1]

    longest_block = training_block

    def check_length(self, n: int) -> None:
        if n != (bits := self.x.shape[1]):
            raise InputError(
                f"these strands have {bits // 2} letters, so they need n={bits}, not {n}"
            )
        if len(self.x) < 2:
            raise InputError(
                f"the {self.name} part has {len(self.x)} strand(s) with reads; give more strands"
            )

    def draw(self, frames: int, n: int, generator: torch.Generator) -> Samples:
        """With a random choice of each strand's reads."""
        self.check_length(n)
        device = generator.device
        strands = torch.randint(len(self.x), (frames,), generator=generator, device=device).cpu()
        keys = torch.rand(frames, int(self.sizes.max()), generator=generator, device=device).cpu()
        keys += torch.arange(keys.shape[1], device="cpu") >= self.sizes[strands, None]
        return self._samples(strands, keys.argsort(1)[:, : self.reads], device)

    def distinct(self, first: int, frames: int, n: int, generator: torch.Generator) -> Samples:
        self.check_length(n)
        chosen = torch.arange(min(self.reads, int(self.sizes.max())), device="cpu")
        strands = torch.arange(first, first + frames, device="cpu")
        return self._samples(strands, chosen, generator.device)

    def shard(self, number: int, count: int) -> "_Strands":
        rows = slice(number * len(self.x) // count, (number + 1) * len(self.x) // count)
        cut = {name: vars(self)[name][rows] for name in ("x", "starts", "sizes", "lost")}
        return replace(self, **cut)

    def read_like(self, other: Source) -> "_Strands":
        return replace(self, reads=cast(_Strands, other).reads)

    def _samples(self, strands: Tensor, chosen: Tensor, device: torch.device) -> Samples:
        is_read = chosen < self.sizes[strands, None]
        rows = torch.where(is_read, self.starts[strands, None] + chosen, -1)
        return Samples(self.x[strands].to(device), self.pool[rows].to(device))


def _listed(name: str, values: Iterable[_Item]) -> list[_Item]:
    if isinstance(values, str | bytes | dict) or not hasattr(values, "__iter__"):
        raise InputError(f"{name} must be a list; to open files, use Reads.read")
    return list(values)


def _grouped(strands: list[str], clusters: list[Sequence[str]]) -> dict[bytes, list[np.ndarray]]:
    """The reads of each strand. One that is listed twice stays in one part."""
    if len(strands) != len(clusters):
        raise InputError(f"there are {len(strands)} strands, but {len(clusters)} clusters")
    grouped: dict[bytes, list[np.ndarray]] = {}
    for number, (strand, cluster) in enumerate(zip(strands, clusters, strict=True)):
        reads = _listed(f"clusters[{number}]", cluster)
        if not all(isinstance(text, str) for text in (strand, *reads)):
            raise InputError(f"strands[{number}] and its reads must be strings, such as 'ACGT'")
        letters = as_letters(f"strands[{number}]", strand, is_read=False).tobytes()
        if not letters or len(letters) != len(next(iter(grouped), letters)):
            raise InputError(
                f"strands[{number}] has {len(letters)} letters, but all must have one length"
            )
        converted = (as_letters(f"clusters[{number}]", read) for read in reads)
        grouped.setdefault(letters, []).extend(filter(len, converted))
    return grouped


def _check_match(
    strands: list[Record], clusters: list[Cluster], strand_file: PathLike, cluster_file: PathLike
) -> None:
    """A few clusters may be strays, but a run of them means that the files are out of step."""
    run: list[tuple[Record, Cluster]] = []
    pairs = [pair for pair in zip(strands, clusters, strict=False) if any(pair[1].reads)]
    for strand, cluster in pairs if len(strands[0].letters) >= 5 * STRETCH else ():
        run = [] if _resembles(strand.letters, cluster.reads) else [*run, (strand, cluster)]
        if len(run) == min(_UNLIKE_IN_A_ROW, len(pairs)):
            raise InputError(
                f"{cluster_file}, line {run[0][1].line}: from here on the reads do not resemble "
                f"the strands from line {run[0][0].line} of {strand_file}; is one missing?"
            )
    counts = f"there are {len(strands)} strands and {len(clusters)} clusters"
    if len(clusters) > len(strands):
        line = clusters[len(strands)].line
        raise InputError(f"{cluster_file}, line {line}: this cluster has no strand; {counts}")
    if len(clusters) < len(strands):
        line = strands[len(clusters)].line
        raise InputError(f"{strand_file}, line {line}: this strand has no cluster; {counts}")


def _resembles(strand: str, reads: list[str]) -> bool:
    """Whether a read shares more stretches with the strand, either way round, than by chance."""
    letters = as_letters("strand", strand)
    known = stretches(letters) | stretches(UNKNOWN - 1 - letters[::-1])
    chance = len(known) * len(letters) / UNKNOWN**STRETCH
    shared = (len(known & stretches(as_letters("read", read))) for read in reads[:8])
    return any(count > 4 + 2 * chance for count in shared)
