"""Strands and their clustered reads: as lines of letters, as FASTA or as FASTQ, perhaps gzipped."""

import gzip
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from statistics import median

from neuralpolar.checks import Config, InputError, first_line
from neuralpolar.deletion.letters import STRETCH, UNKNOWN, as_letters, stray_letter, stretches
from neuralpolar.files import PathLike, existing_file
from neuralpolar.text import open_text

SUFFIXES = (".fasta", ".fa", ".fna", ".fastq", ".fq")
_SEPARATOR = re.compile(r"[=*#-]+|CLUSTER\b.*", re.IGNORECASE)
_DELIMITERS = "_/:|.-"
_OURS = re.compile(r"strand(\d{1,9})(?!\d)")
_LONGEST_LINE = 2**24


@dataclass(frozen=True)
class Record:
    """A strand, a read or a separator, the line on which it starts, and its title."""

    letters: str
    line: int
    title: str | None = None
    is_separator: bool = False

    @property
    def name(self) -> str:
        return next(iter((self.title or "").split()), "")


@dataclass
class Cluster:
    """The reads of one strand. `name` is how their names start, if the file groups them so."""

    line: int
    reads: list[str] = field(default_factory=list)
    name: str | None = None


def has_strand_suffix(path: PathLike) -> bool:
    return str(path).lower().removesuffix(".gz").endswith(SUFFIXES)


def strand_name(number: int) -> str:
    return f"strand{number}"


def strand_number(name: str | None) -> int | None:
    """The reverse of `strand_name`."""
    match = _OURS.match(name or "")
    return int(match[1]) if match else None


def read_strands(path: PathLike) -> list[Record]:
    """The strands in a file, which must all have one length."""
    file, strands = existing_file(path, "strand"), list[Record]()
    for record in _records(file, is_read=False):
        if record.is_separator:
            raise InputError(
                f"{file}, line {record.line}: this parts clusters, but it should hold strands"
            )
        strands.append(record)
    if not strands:
        raise InputError(f"{file} holds no strand")
    lengths = sorted(len(strand.letters) for strand in strands)
    for strand in strands:
        if len(strand.letters) != (usual := lengths[len(lengths) // 2]) or not usual:
            raise InputError(
                f"{file}, line {strand.line}: this strand has {len(strand.letters)} letters, but "
                f"all must have one length, and most have {usual}"
            )
    return strands


def read_clusters(path: PathLike, strands: Sequence[Record] = ()) -> list[Cluster]:
    """Clusters that lines of "=" part, or else those that the reads' names tell.

    If the names are those of `strands`, there is one cluster for each of them, in their order.
    """
    file = existing_file(path, "cluster")
    records = list(_records(file, is_read=True))
    reads = [record for record in records if not record.is_separator]
    if not reads:
        raise InputError(f"{file} holds no read")
    if len(reads) < len(records):
        return _parted(records)
    if reads[0].title is None:  # one read of each strand
        return [Cluster(read.line, [read.letters]) for read in reads]
    known = {strand.name: Cluster(0, [], strand.name) for strand in strands if strand.name}
    names = [_known_name(read, known) for read in reads]
    if len(known) < len(strands) or not any(names):
        known, names = {}, _group_names(reads)
    for read, name in zip(reads, names, strict=True):
        if name is None:
            raise InputError(f"{file}, line {read.line}: no strand has a name like {read.name!r}")
        cluster = known.setdefault(name, Cluster(0, [], name))
        cluster.line = cluster.line or read.line
        cluster.reads.append(read.letters)
    return list(known.values())


def _parted(records: list[Record]) -> list[Cluster]:
    """The clusters between separators, which may come before each, after each, or between them."""
    clusters = [Cluster(1)]
    for record in records:
        if record.is_separator:
            clusters.append(Cluster(record.line))
        else:
            clusters[-1].reads.append(record.letters)
    return clusters[1:] if not clusters[0].reads else clusters[: None if clusters[-1].reads else -1]


def _known_name(read: Record, known: dict[str, Cluster]) -> str | None:
    """The longest start of its name that is a strand's, or else such a word in its title."""
    name = read.name
    starts = [name[:end] for end in range(len(name) - 1, 0, -1) if name[end] in _DELIMITERS]
    words = re.split(r"[\s=;,]+", read.title or "")[1:]
    return next((word for word in (name, *starts, *words) if word in known), None)


def _group_names(reads: list[Record]) -> list[str | None]:
    """Each read's group. A strand's reads have one name, or differ only in its last part."""
    names = [read.name for read in reads]
    if all(matches := [_OURS.match(name) for name in names]):
        return [match and match[0] for match in matches]
    stems = [re.sub(f"[{_DELIMITERS}][^{_DELIMITERS}]*$", "", name) for name in names]
    is_stem = len(set(names)) == len(names) and len(set(stems)) > 1 and _are_alike(reads, stems)
    return list(stems if is_stem else names)


def _are_alike(reads: list[Record], groups: list[str]) -> bool:
    """Whether reads of one group share more than others, which a sequencer's names do not tell."""
    members = defaultdict[str, list[str]](list)
    for read, group in zip(reads, groups, strict=True):
        members[group].append(read.letters)
    if min(len(reads[0].letters), len(reads[-1].letters)) < 5 * STRETCH:  # too short to tell
        return True

    def shared(first: str, second: str) -> int:
        one, other = as_letters("read", first), as_letters("read", second)
        return len(stretches(one) & (stretches(other) | stretches(UNKNOWN - 1 - other[::-1])))

    clusters = list(members.values())
    pairs = (pair for pair in pairwise(clusters[-1:] + clusters) if len(pair[0]) > 1)
    gains = [shared(*ours[:2]) - shared(ours[0], theirs[0]) for ours, theirs in islice(pairs, 99)]
    return 2 * sum(gain > 4 for gain in gains) > len(gains)


def _records(file: Path, is_read: bool) -> Iterator[Record]:
    """The file's strands or reads, and its separators."""
    lines, title, start, pieces = _lines(file), None, 0, list[str]()
    for number, line in lines:
        is_separator = bool(_SEPARATOR.fullmatch(line))
        if title is not None and (is_separator or line[0] in ">@"):
            yield Record("".join(pieces), start, title)
            title = None
        if is_separator:
            yield Record("", number, is_separator=True)
        elif line[0] in ">@":
            title, start, pieces = line[1:], number, []
        elif line[0] == "+" and title is not None:
            # Its qualities may look like anything else, so only their number tells their end.
            missing = len(letters := "".join(pieces))
            while missing > 0 and (qualities := next(lines, None)):
                missing -= len(qualities[1])
            if missing:
                raise InputError(f"{file}, line {start}: this read has not one quality a letter")
            yield Record(letters, start, title)
            title = None
        elif line[0] != ";":
            if stray := stray_letter(line := "".join(line.split()), is_read):
                raise InputError(f"{file}, line {number}: {stray!r} is none of A, C, G and T")
            if title is None:
                yield Record(line, number)
            else:
                pieces.append(line)
    if title is not None:
        yield Record("".join(pieces), start, title)


def _lines(file: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, and their numbers."""
    with file.open("rb") as stream:
        is_packed = stream.read(2) == b"\x1f\x8b"
    try:
        decoding: Config = {"encoding": "utf-8-sig", "errors": "replace"}
        with gzip.open(file, "rt", **decoding) if is_packed else open_text(file) as text:
            for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                if line := line.strip().strip("\ufeff\x1a"):
                    yield number, line
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{file} is damaged: {first_line(error)}") from None


def refuse_primers(clusters: list[Cluster], letters: int, source: PathLike) -> None:
    """Refuse reads that are longer than their strands, and all start or end alike."""
    reads = [cluster.reads[0] for cluster in clusters[:1000] if cluster.reads]
    if len(reads) < 2 or (excess := round(median(map(len, reads))) - letters) < STRETCH:
        return
    ends = Counter(end for read in reads for end in {read[:STRETCH], read[-STRETCH:]})
    end, count = ends.most_common(1)[0]
    if count > max(1, len(reads) / 5):
        raise InputError(
            f"{source}: its reads are {excess} letters longer than the strands, and many start or "
            f"end with {end}; trim their primers or adapters first, as cutadapt does"
        )
