"""The speed of the extensions: deletions, strands, sparse codes, OFDM receivers and compression."""

import lzma
import sysconfig
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from neuralpolar.benchmark.timing import Bench, Job, Rows, frame_error_rate
from neuralpolar.channels import AWGN, Deletion, InsertionDeletion, Multipath
from neuralpolar.channels.sources import Simulation
from neuralpolar.checks import Config
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.splitting import Splitting
from neuralpolar.compression import OracleCode, SymbolSource, compress_file, decompress_file
from neuralpolar.compression.columns import Forecast
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.deletion.guard_bands import GuardBands
from neuralpolar.links.capture import Capture
from neuralpolar.links.ofdm.adaptive import Adaptive
from neuralpolar.links.ofdm.grid import OFDM
from neuralpolar.models import NeuralDrift, Segmented, analytic
from neuralpolar.models.exact import DRIFT_TOLERANCE
from neuralpolar.workflows.design import design_code

_GRID = OFDM(64, 16, [*range(-26, 0), *range(1, 27)])
_PEERS: Config = {"zlib": zlib, "lzma": lzma}
_FLIP = 0.01


def deletion_speeds(bench: Bench) -> Rows:
    rows = []
    for n, p, frames in [(32, 0.1, 4)] if bench.quick else [(128, 0.1, 1024), (1024, 0.01, 32)]:
        channel, generator = Deletion(p), bench.generator
        fast = analytic(channel, tolerance=DRIFT_TOLERANCE)
        options: Config = {"frames": 2 * frames, "generator": generator}
        code = design_code(fast, channel, n, n // 2, wrapping=GuardBands(4), **options)
        message, y = bench.transmit(code, channel, frames)
        for name, decoder, count in [
            ("whole word", Decoder(code, fast), frames),
            ("whole word, exact", Decoder(code, analytic(channel)), frames // 4),
            ("whole word, list 8", Decoder(code, fast, 8), frames // 4),
            ("segmented", Decoder(code, Segmented(channel)), frames),
        ]:
            bench.show(f"{name}, N = {n}")
            job = partial(decoder, y[:count])
            fer = frame_error_rate(job(), message)
            rows.append(
                {"decoder": name, "n": n, "p": p, "frames_per_second": count / bench.fastest(job)}
                | {"fer": fer, "batch": count, "peak_megabytes": bench.working_megabytes(job)}
            )
    return rows


def strand_speeds(bench: Bench) -> Rows:
    """From the reads to the message. The network is untrained, which takes as long."""
    rows, (n, k, frames) = [], (48, 32, 4) if bench.quick else (220, 176, 512)
    for reads in [4] if bench.quick else [1, 4, 10, 40]:
        channel, generator = InsertionDeletion(0.02, 0.02, 0.02, 2, reads), bench.generator
        fixed, learned = analytic(channel), NeuralDrift(layout=channel.layout).to(bench.device)
        code = design_code(fixed, channel, n, k, frames=frames, generator=generator, progress=False)
        y = bench.transmit(code, channel, frames)[1]
        for name, decoder in [
            ("three parameters", Decoder(code, fixed)),
            ("neural_drift", Decoder(code, learned)),
            ("neural_drift, list 8", Decoder(code, learned, 8)),
        ]:
            bench.show(f"{name}, {reads} reads")
            part = y[: frames // 4] if reads == 1 else y
            decoder(part)  # compiling is no part of the speed
            speed = len(part) / bench.fastest(partial(decoder, part))
            rows.append({"decoder": name, "reads": reads, "strands_per_second": speed})
    return rows


def sparse_speeds(bench: Bench) -> Rows:
    """Each code has the plain code's information set, and the plain code comes first."""
    rows, channel = [], AWGN(0.6)
    model = analytic(channel)
    for n, bound, frames in [(32, 4, 4)] if bench.quick else [(1024, 64, 4096), (65536, 2048, 128)]:
        info_set = design_code(model, channel, n, n // 2, method="gaussian").info_set
        splits = None, Splitting(bound), Splitting(bound, "adrs")
        codes = [PolarCode(n, info_set, wrapping=split) for split in splits]
        for backend in "torch", "auto":
            bench.show(f"sparse codes, N = {n}")
            outputs = {code: bench.transmit(code, channel, frames)[1] for code in codes}
            decoders = {code: Decoder(code, model, backend=backend) for code in outputs}
            jobs = [partial(decoders[code], y) for code, y in outputs.items()]
            for job in jobs:
                job()
            times = [t / code.length for t, code in zip(bench.race(jobs), codes, strict=True)]
            rows += [
                {"code": str(code.wrapping or "plain"), "backend": backend, "n": n}
                | {"length": code.length, "ns_per_use": 1e9 * time / frames}
                | {"times_plain": time / times[0], "peak_megabytes": bench.working_megabytes(job)}
                for code, time, job in zip(codes, times, jobs, strict=True)
            ]
    return rows


def receiver_speeds(bench: Bench) -> Rows:
    """From outputs to observations. A recording is also found and followed, on the host."""
    rows, frames = [], 8 if bench.quick else bench.frames(256)
    slots = {
        "16-QAM slots with pilots": Multipath(10, 32, 16),
        "BPSK slots without pilots": Multipath(8, 32 if bench.quick else 128, 2, None, noise_var=2),
    }
    for name, link in slots.items():
        bench.show(name)
        receiver = Adaptive.fitted(link.layout, source := Simulation(link), bench.generator)
        for count in frames, 10 * frames:
            y = source.draw(count, link.slot.data * link.layout.bits_per_symbol, bench.generator).y
            rows.append(_receiver_row(bench, name, y.numel(), partial(receiver, y)))
    for symbols in (40, 400) if bench.quick else (2000, 20_000):
        bench.show(name := "a raw 16-QAM recording")
        sent, samples = _recording(symbols)
        rows.append(_receiver_row(bench, name, sent.size, partial(_observed, sent, samples)))
    return rows


def _receiver_row(bench: Bench, name: str, cells: int, job: Callable[[], Tensor]) -> Config:
    megabytes, seconds = bench.working_megabytes(job), bench.fastest(job)
    speed = {"seconds": seconds, "million_cells_per_second": cells / seconds / 1e6}
    return {"input": name, "cells": cells, **speed, "working_megabytes": megabytes}


def _recording(symbols: int) -> tuple[np.ndarray, np.ndarray]:
    """With an echo, a carrier's offset and noise at 18 dB."""
    random = np.random.default_rng(0)
    x = random.choice([-3, -1, 1, 3], (symbols, len(_GRID.carriers), 2)) @ np.array([1, 1j])
    y = np.convolve(np.pad(_GRID.modulate(x), 500), [1, 0, 0.4j])
    noise = random.normal(0, 0.3, (len(y), 2)) @ np.array([1, 1j])
    return x, y * np.exp(0.01j * np.arange(len(y))) + noise


def _observed(x: np.ndarray, y: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(Capture(x, y, ofdm=_GRID).aligned.y)


def file_speeds(bench: Bench) -> Rows:
    rows = []
    with TemporaryDirectory() as folder:
        plain, packed, back, similar = (Path(folder, name) for name in "abcd")
        for name, content, side, entropy, options in _files(2**11 if bench.quick else 2**22):
            bench.show(name)
            plain.write_bytes(content)
            similar.write_bytes(side)
            common: Config = {"device": bench.device, "overwrite": True}
            pack = partial(compress_file, plain, packed, **common, **options)
            unpack = partial(decompress_file, packed, back, similar, **common)
            rows.append({"file": name, "coder": "entropy", "bits_per_byte": entropy})
            size = pack().compressed
            rows.append(_file_row(bench, name, "neuralpolar", content, size, pack, unpack))
            for coder, peer in _PEERS.items():
                data = peer.compress(content)
                jobs = partial(peer.compress, content), partial(peer.decompress, data)
                rows.append(_file_row(bench, name, coder, content, len(data), *jobs))
    return rows


def _file_row(bench: Bench, name: str, coder: str, content: bytes, size: int, *jobs: Job) -> Config:
    speeds = (len(content) / 1e6 / seconds for seconds in bench.race(jobs))
    row = {"file": name, "coder": coder, "bits_per_byte": 8 * size / len(content)}
    return row | dict(zip(("compress_MB/s", "decompress_MB/s"), speeds, strict=True))


def _files(size: int) -> Iterator[tuple[str, bytes, bytes, float, Config]]:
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


def design_speed(bench: Bench) -> Config:
    source, n = SymbolSource.memoryless([0.84, 0.09, 0.07]), 2**4 if bench.quick else 2**14
    OracleCode.design(source, 2)
    return {"n": n, "seconds": bench.time(partial(OracleCode.design, source, n))}
