"""Codewords as strands in FASTA files, and clustered reads as a file's frames."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import count, pairwise, product
from pathlib import Path

import numpy as np
import torch

from neuralpolar.checks import InputError
from neuralpolar.decoding.decoder import Decoder, variant_of
from neuralpolar.deletion.channels import MOST_READS
from neuralpolar.deletion.letters import as_letters, bits_of_letters, padded, spelled
from neuralpolar.deletion.reads import Reads
from neuralpolar.deletion.strand_file import (
    read_clusters,
    read_strands,
    refuse_primers,
    strand_name,
    strand_number,
)
from neuralpolar.files import PathLike, atomic_file
from neuralpolar.readers.arrays import Array
from neuralpolar.transfer.framing import Framing

_Clusters = dict[int, list[str]]
_BATCH, _MOST_TRIES = 256, 1024
# With a shorter CRC, strands would be taken for each other.
_TELLING_CRC = 32


@contextmanager
def strand_writer(path: Path, source: PathLike) -> Iterator[Callable[[np.ndarray], None]]:
    """It takes codewords ``[strands, n]``, or their reads ``[strands, reads, letters]``."""
    numbers, name = count(), path.name.lower()
    is_fastq = name.removesuffix(".gz").endswith("q")

    def record(title: str, letters: str) -> str:
        qualities = f"+\n{'I' * len(letters)}\n" if is_fastq else ""
        return f"{'@' if is_fastq else '>'}{title}\n{letters}\n{qualities}"

    def write(rows: np.ndarray) -> None:
        if rows.ndim == 2:
            records = [record(strand_name(next(numbers)), strand) for strand in Reads.spell(rows)]
        else:
            records = [
                record(f"{strand_name(number)}_{place}", spelled(read))
                for cluster, number in zip(rows, numbers, strict=False)
                for place, read in enumerate(cluster)
            ]
        stream.write("".join(records).encode())

    with (
        atomic_file(path, source) as file,
        gzip.GzipFile("", "wb", fileobj=file, mtime=0)
        if name.endswith(".gz")
        else nullcontext(file) as stream,
    ):
        yield write


def strand_bits(source: PathLike) -> Array:
    letters = np.stack([as_letters("source", strand.letters) for strand in read_strands(source)])
    bits = bits_of_letters(torch.from_numpy(letters)).numpy()
    return Array(bits.shape, bits.dtype, lambda start, stop: bits[start:stop])


def cluster_frames(source: PathLike, decoder: Decoder, is_file: bool) -> Array:
    """The reads of each strand, in the order in which the strands were written."""
    refuse_primers(clusters := read_clusters(source), decoder.code.length // 2, source)
    numbers = [strand_number(cluster.name) for cluster in clusters]
    placed = {place: cluster.reads for place, cluster in enumerate(clusters)}
    if None not in numbers:
        placed = {}
        for number, cluster in zip(numbers, clusters, strict=True):
            if (number := number or 0) > 100 * len(clusters) + 1000:
                raise InputError(f"{source}, line {cluster.line}: too few strands come before this")
            placed.setdefault(number, []).extend(cluster.reads)
    elif is_file and (framing := Framing(decoder.code)).check_bits >= _TELLING_CRC:
        placed = _by_their_crcs(placed, decoder, framing)

    def read(start: int, stop: int) -> np.ndarray:
        return _padded([placed.get(number, []) for number in range(start, stop)], decoder)

    return Array((max(placed) + 1,), np.dtype(np.int8), read)


def _padded(clusters: list[list[str]], decoder: Decoder) -> np.ndarray:
    most = decoder.code.length
    kept = (reads[:MOST_READS] for reads in clusters)
    return padded([[as_letters("source", read)[:most] for read in reads] for reads in kept])


def _by_their_crcs(clusters: _Clusters, decoder: Decoder, framing: Framing) -> _Clusters:
    """A pool keeps no order. But each frame's CRC has a mask of its own, which tells its number."""
    frozen, crc = framing.keys(0, 5 * len(clusters) + 64)[1], framing.code.crc
    if frozen is None or crc is None:
        return clusters
    by_mask = {row[-crc.length :].tobytes(): number for number, row in enumerate(frozen)}
    numbers: dict[int, int] = {}
    for list_size in 1, 8:
        bare = framing.code.with_crc(None)
        unchecked = variant_of(decoder, bare, list_size=list_size, adaptive=False)
        left = [place for place in clusters if place not in numbers]
        for places in (left[first : first + _BATCH] for first in range(0, len(left), _BATCH)):
            bits = unchecked(_padded([clusters[place] for place in places], decoder))
            masks = crc.checksum(bits[:, : -crc.length].contiguous()) ^ bits[:, -crc.length :]
            for place, mask in zip(places, masks.numpy(), strict=True):
                if mask.tobytes() in by_mask:
                    numbers[place] = by_mask[mask.tobytes()]
        if not numbers:
            return clusters

    left = [place for place in clusters if place not in numbers]
    free = sorted(set(range(max(len(clusters), *numbers.values()))) - set(numbers.values()))
    steps = [numbers[later] - numbers[place] for place, later in pairwise(sorted(numbers))]
    if sum(step > 0 for step in steps) >= 0.9 * len(steps):  # they are in order, but for gaps
        for place in left:
            numbers[place] = numbers.get(place - 1, -1) + 1
    elif pairs := list(product(left, free))[:_MOST_TRIES]:
        y = _padded([clusters[place] for place, _ in pairs], decoder)
        listed = variant_of(decoder, framing.code, list_size=8, adaptive=False)
        verdicts = listed.checked(y, frozen[[number for _, number in pairs]]).passed.tolist()
        numbers |= dict(pair for pair, is_it in zip(pairs, verdicts, strict=True) if is_it)
    placed: _Clusters = {}
    for place, number in numbers.items():
        placed.setdefault(number, clusters[place])
    return placed
