"""The size and speed of file compression, and the time that a source code's design takes."""

import lzma
import sysconfig
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from neuralpolar.benchmark.timing import Bench
from neuralpolar.compression import OracleCode, SymbolSource, compress_file, decompress_file
from neuralpolar.compression.column_design import Forecast

_PEERS: dict[str, Any] = {"zlib": zlib, "lzma": lzma}
_FLIP = 0.01


def file_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    rows = []
    with TemporaryDirectory() as folder:
        plain, packed, back, similar = (Path(folder, name) for name in "abcd")
        for name, content, side, entropy, options in _files(2**11 if quick else 2**22):
            bench.show(name)
            plain.write_bytes(content)
            similar.write_bytes(side)
            pack = partial(compress_file, plain, packed, device=bench.device, **options)
            unpack = partial(decompress_file, packed, back, similar, device=bench.device)
            rows.append({"file": name, "coder": "entropy", "bits_per_byte": entropy})
            rows.append(_row(bench, name, "neuralpolar", content, pack().compressed, pack, unpack))
            for coder, peer in _PEERS.items():
                data = peer.compress(content)
                jobs = partial(peer.compress, content), partial(peer.decompress, data)
                rows.append(_row(bench, name, coder, content, len(data), *jobs))
    return rows


def _row(
    bench: Bench, name: str, coder: str, content: bytes, size: int, *jobs: Callable[[], Any]
) -> dict[str, Any]:
    speeds = (len(content) / 1e6 / seconds for seconds in bench.race(jobs))
    row = {"file": name, "coder": coder, "bits_per_byte": 8 * size / len(content)}
    return row | dict(zip(("compress_MB/s", "decompress_MB/s"), speeds, strict=True))


def _files(size: int) -> Iterator[tuple[str, bytes, bytes, float, dict[str, Any]]]:
    """A name, the content, the side information, the entropy of a byte, and the options."""
    generator = torch.Generator().manual_seed(0)
    modules = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = b"".join(path.read_bytes() for path in modules)[:size]
    shares = np.bincount(np.frombuffer(text, np.uint8)) / len(text)
    yield "Python source", text, b"", SymbolSource.memoryless(shares).entropy, {}

    law = SymbolSource.gilbert_elliott()
    pieces = [law.sample(1, size // 4, generator)[0][0].byte() for _ in range(32)]
    bits, nats = torch.cat(pieces).numpy(), 0.0
    rows = bits.reshape(-1, 2**14)
    forecast = Forecast(law, (len(rows),))
    for column in rows.T:
        nats -= np.log(np.choose(column, forecast.pmfs())).sum()
        forecast.advance(column)
    yield "Gilbert-Elliott", np.packbits(bits).tobytes(), b"", nats / np.log(2) / size, {"law": law}

    content = torch.randint(256, (size,), generator=generator, dtype=torch.uint8).numpy()
    flips = np.packbits((torch.rand(8 * size, generator=generator) < _FLIP).numpy())
    entropy = 8 * SymbolSource.memoryless([_FLIP, 1 - _FLIP]).entropy
    options = {"scheme": "syndrome", "flip": _FLIP}
    yield "random, with side", content.tobytes(), (content ^ flips).tobytes(), entropy, options


def design_speed(bench: Bench, quick: bool) -> dict[str, Any]:
    source, n = SymbolSource.memoryless([0.84, 0.09, 0.07]), 2**4 if quick else 2**14
    OracleCode.design(source, 2)
    return {"n": n, "seconds": bench.time(partial(OracleCode.design, source, n))}
