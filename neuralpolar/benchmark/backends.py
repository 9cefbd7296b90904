"""Each kind of decoder on the device's kernels, beside the tensor path and Sionna."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from torch import Tensor

from neuralpolar.benchmark import sionna_peer
from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import AWGN, ISI, Channel
from neuralpolar.codes.nr import RELIABILITY
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.formats.model_file import load
from neuralpolar.models import Model, analytic, memoryless
from neuralpolar.seeds import random_bits
from neuralpolar.workflows.design import design_code

N, K, CRC = 1024, 512, "crc11"
# A batch on a GPU is this many times one on a CPU.
_GPU_FACTOR = 64


@dataclass(frozen=True)
class _Case:
    """`frames` is the batch on a CPU."""

    name: str
    channel: Channel
    model: Model
    frames: int
    list_size: int = 1
    adaptive: bool = False


def _cases() -> Iterator[_Case]:
    awgn = AWGN(ebn0_db=2, rate=0.5)
    for rule, name in ("minsum", "min-sum"), ("exact", "exact"):
        yield _Case(f"SC, {name}", awgn, memoryless(awgn, rule), 8192)
        yield _Case(f"list 8, {name}", awgn, memoryless(awgn, rule), 1024, 8)
    yield _Case("adaptive list 8, min-sum", awgn, memoryless(awgn, "minsum"), 4096, 8, True)
    yield _Case("list 32, min-sum", awgn, memoryless(awgn, "minsum"), 256, 32)
    short, longer, default = ISI(1, 0.9), ISI(2, 1.1), ISI(2, 1.0)
    yield _Case("2 states", short, model := analytic(short), 2048)
    yield _Case("2 states, list 8", short, model, 256, 8)
    yield _Case("4 states", longer, analytic(longer), 1024)
    yield _Case("nsc", default, model := load("isi-nsc"), 1024)
    yield _Case("nsc, list 8", default, model, 128, 8)


def backend_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    @cache
    def code_for(channel: Channel) -> PolarCode:
        if isinstance(channel, AWGN):
            return PolarCode(N, RELIABILITY[-K:], "natural", CRC, frozen_seed=0)
        frames, model = 200 if quick else 20_000, analytic(channel).to(bench.device)
        best = design_code(model, channel, N, K, frames=frames, generator=bench.generator).info_set
        return PolarCode(N, best, crc=CRC, frozen_seed=0)

    return [_row(bench, case, code_for(case.channel), quick) for case in _cases()]


def _row(bench: Bench, case: _Case, code: PolarCode, quick: bool) -> dict[str, Any]:
    bench.show(case.name)
    frames = 8 if quick else case.frames * (1 if bench.device.type == "cpu" else _GPU_FACTOR)
    message = random_bits((frames, code.k), bench.generator, bench.device)
    y, model = case.channel(code.encode(message), bench.generator), case.model.to(bench.device)
    native, tensor = (
        Decoder(code, model, case.list_size, backend, adaptive=case.adaptive)
        for backend in ("auto", "torch")
    )
    some = max(8, frames // 4)  # for the slower ones
    decoded, expected = native(y), tensor(y[:some])
    jobs: dict[str, tuple[Callable[[Tensor], Tensor], Tensor]] = {
        "frames_per_second": (native, y),
        "one_frame": (native, y[:1]),
        "tensor_path": (tensor, y[:some]),
    }
    if case.name.endswith("exact") and sionna_peer.is_installed():  # it has no other kind
        zeros = PolarCode(N, code.info_set, "natural")
        logits = case.channel.logits(y[: max(8, some // case.list_size)])
        jobs["sionna"] = sionna_peer.decoder(zeros, case.list_size, bench.device), logits
    times = bench.race([partial(decode, batch) for decode, batch in jobs.values()])
    speeds = {
        name: len(job[1]) / time for (name, job), time in zip(jobs.items(), times, strict=True)
    }
    return {
        "decoder": case.name,
        "backend": "+".join(sorted(native.backends_used)),
        "one_frame_ms": 1e3 / speeds.pop("one_frame"),
        **speeds,
        "fer": (decoded != message).any(1).float().mean().item(),
        "differing": (decoded[:some] != expected).any(1).float().mean().item(),
    }
