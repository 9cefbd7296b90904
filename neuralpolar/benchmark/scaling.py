"""How the cost of decoding grows with channel memory, block length, batch and list size."""

from functools import partial

import torch
from torch import Tensor

from neuralpolar.backends.kernels import FEW_FRAMES
from neuralpolar.benchmark.timing import Bench, Rows
from neuralpolar.channels import AWGN, ISI, Channel, Ising
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.formats.model_file import load
from neuralpolar.models import LLR, NSC, Model, analytic, memoryless
from neuralpolar.workflows.design import design_code

N = 1024


def _code(bench: Bench, n: int) -> PolarCode:
    channel = AWGN(ebn0_db=2, rate=0.5)
    return design_code(analytic(channel), channel, n, n // 2, frames=512, generator=bench.generator)


def _logits(bench: Bench, code: PolarCode, frames: int) -> Tensor:
    channel = AWGN(ebn0_db=2, rate=0.5)
    return channel.logits(bench.transmit(code, channel, frames)[1])


def _seconds_per_frame(bench: Bench, pairs: list[tuple[Decoder, Tensor]]) -> list[float]:
    for decoder, y in pairs:
        decoder(few := y[: FEW_FRAMES + 1]), decoder(few)
    times = bench.race([partial(decoder, y) for decoder, y in pairs])
    return [seconds / len(y) for seconds, (_, y) in zip(times, pairs, strict=True)]


def by_memory(bench: Bench) -> Rows:
    """The exact trellis against `nsc` on ISI channels, whose trellises have 2^m states."""
    code, network, rows = _code(bench, N), NSC().to(bench.device), []
    for memory in range(1, 3 if bench.quick else 7):
        bench.show(f"ISI with memory {memory}")
        channel = ISI(memory)
        y = bench.transmit(code, channel, 2048)[1]
        few = {1: 2048, 2: 512, 3: 128, 4: 64, 5: 8}.get(memory, 2)
        jobs = [(Decoder(code, analytic(channel)), y[:few]), (Decoder(code, network), y[:64])]
        sct, nsc = _seconds_per_frame(bench, jobs)
        rows.append({"memory": memory, "sct_ms": 1e3 * sct, "nsc_ms": 1e3 * nsc})
    return rows


def by_length(bench: Bench) -> Rows:
    """Nanoseconds per frame over N log2 N."""
    depths, bits = range(10, 12 if bench.quick else 17), 128 * bench.most_frames
    bench.show("block lengths")
    codes = [_code(bench, 2**depth) for depth in depths]
    rows: Rows = [{"n": code.n} for code in codes]
    isi = ISI(memory=1)

    def isi_outputs(code: PolarCode, frames: int) -> Tensor:
        return bench.transmit(code, isi, frames)[1]

    for name, model, backend, least in [
        ("minsum", LLR("minsum"), "auto", 1),
        ("exact", LLR(), "auto", 1),
        ("trellis", analytic(isi), "auto", 1),
        ("tensor_exact", LLR(), "torch", bits >> 14),
    ]:
        draw = isi_outputs if name == "trellis" else partial(_logits, bench)
        pairs = [(Decoder(c, model, 1, backend), draw(c, max(bits // c.n, least))) for c in codes]
        for row, depth, seconds in zip(rows, depths, _seconds_per_frame(bench, pairs), strict=True):
            row[f"{name}_ns"] = 1e9 * seconds / (2**depth * depth)
    return rows


def by_batch(bench: Bench) -> Rows:
    """Working memory for a batch, and for ten times as many frames."""
    bench.show("batch sizes")
    code, frames = _code(bench, N), bench.most_frames // 4
    y, rows = _logits(bench, code, 10 * frames), []
    for backend in "auto", "torch":
        decoder = Decoder(code, LLR(), 1, backend)
        decoder(y[:frames])
        for count in frames, 10 * frames:
            peak = bench.working_megabytes(partial(decoder, y[:count]))
            rows.append({"backend": backend, "frames": count, "peak_megabytes": peak})
    return rows


def long_lists(bench: Bench) -> Rows:
    """Each model's speed with a long list, on a code of rate 0.4 that is designed for it."""
    list_size = 4 if bench.quick else 256
    awgn, ising, rows = AWGN(ebn0_db=1, rate=0.4), Ising(), []
    cases: dict[str, tuple[Channel, Model]] = {
        "min-sum on AWGN": (awgn, memoryless(awgn, "minsum")),
        "exact on AWGN": (awgn, analytic(awgn)),
        "sct on Ising": (ising, analytic(ising)),
        **{name: (ising, load(name)) for name in ("ising-trellis", "ising-shaped", "ising-nsc")},
    }
    for name, (channel, model) in cases.items():
        bench.show(f"list {list_size} with {name}")
        frames = bench.frames(torch.get_num_threads() * (1 if isinstance(model, NSC) else 4))
        model, blocks = model.to(bench.device), 4 * list_size
        code = design_code(model, channel, N, 410, frames=blocks, generator=bench.generator)
        pair = Decoder(code, model, list_size), bench.transmit(code, channel, frames)[1]
        (seconds,) = _seconds_per_frame(bench, [pair])
        rows.append({"model": name, "list_size": list_size, "frames_per_second": 1 / seconds})
    return rows
