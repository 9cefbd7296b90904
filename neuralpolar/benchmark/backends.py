"""Each kind of decoder on the device's kernels, beside the tensor path and Sionna."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

from torch import Tensor

from neuralpolar.benchmark import sionna_peer
from neuralpolar.benchmark.timing import Bench, Rows, frame_error_rate
from neuralpolar.channels import AWGN, ISI, Channel
from neuralpolar.channels.modulated import QAM
from neuralpolar.checks import Config
from neuralpolar.codes.nr import RELIABILITY, NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.belief_propagation import ITERATIONS, BeliefPropagation
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.formats.model_file import load
from neuralpolar.models import LLR, Model, analytic, memoryless
from neuralpolar.workflows.design import design_code

N, K, _CRC = 1024, 512, "crc11"
# A batch on a GPU is this many times one on a CPU.
_GPU_FACTOR = 64
_Entry = tuple[str, PolarCode, Callable[[Tensor], Tensor]]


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


def backend_speeds(bench: Bench) -> Rows:
    @cache
    def code_for(channel: Channel) -> PolarCode:
        if isinstance(channel, AWGN):
            return PolarCode(N, RELIABILITY[-K:], "natural", _CRC, frozen_seed=0)
        frames, model = 200 if bench.quick else 20_000, analytic(channel).to(bench.device)
        best = design_code(model, channel, N, K, frames=frames, generator=bench.generator).info_set
        return PolarCode(N, best, crc=_CRC, frozen_seed=0)

    return [_backend_row(bench, case, code_for(case.channel)) for case in _cases()]


def _backend_row(bench: Bench, case: _Case, code: PolarCode) -> Config:
    bench.show(case.name)
    frames = 8 if bench.quick else case.frames * (1 if bench.device.type == "cpu" else _GPU_FACTOR)
    (message, y), model = bench.transmit(code, case.channel, frames), case.model.to(bench.device)
    build = partial(Decoder, code, model, case.list_size, adaptive=case.adaptive)
    native, tensor = build(backend="auto"), build(backend="torch")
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
    speeds = {name: len(jobs[name][1]) / time for name, time in zip(jobs, times, strict=True)}
    return {
        "decoder": case.name,
        "backend": "+".join(sorted(native.backends_used)),
        "one_frame_ms": 1e3 / speeds.pop("one_frame"),
        **speeds,
        "fer": frame_error_rate(decoded, message),
        "differing": frame_error_rate(expected, decoded),
    }


def family_speeds(bench: Bench) -> Rows:
    heavy = [index for index in range(128) if index.bit_count() >= 4]
    pac, plain = (PolarCode(128, heavy, "natural", convolution=taps) for taps in (0o133, None))
    nr, channel = NRCode(200, 400), AWGN(ebn0_db=2, rate=0.5)
    short = design_code(LLR(channel=channel), channel, 256, 128, order="natural", method="gaussian")
    lists: list[_Entry] = [
        ("PAC (128, 64), list 32", pac, Decoder(pac, LLR(), 32)),
        ("the same without the convolution", plain, Decoder(plain, LLR(), 32)),
    ]
    standard: list[_Entry] = [("5G uplink (400, 200), list 8", nr, Decoder(nr, LLR(), 8))]
    iterative: list[_Entry] = [("bp (256, 128)", short, BeliefPropagation(short))]
    if sionna_peer.is_installed():
        standard.append(("Sionna's list 8", nr, sionna_peer.nr_decoder(nr, 8, bench.device)))
        peer = sionna_peer.bp_decoder(short, ITERATIONS, bench.device)
        iterative.append(("Sionna's bp", short, peer))
    groups = (lists, 2.0, 8192), (standard, 1.5, 1024), (iterative, 2.0, 2048)
    return [row for group in groups for row in _race(bench, *group)]


def shaping_speeds(bench: Bench) -> Rows:
    n, channel, frames = 96 if bench.quick else 1536, QAM(64, esn0_db=11.6, mean_power=0.4), 4096
    model, frames = analytic(channel).to(bench.device), 8 if bench.quick else bench.frames(frames)
    bench.show("designing a shaped code")
    code = design_code(model, channel, n, 7 * n // 12, list_size=8, mean_power=0.4, frames=frames)
    (messages, y), decoder = bench.transmit(code, channel, frames), Decoder(code, model, 8)
    fer = frame_error_rate(decoder(y), messages)
    times = bench.race([partial(code.encode, messages), partial(decoder, y)])
    return [
        {"encoded_a_second": frames / times[0], "decoded_a_second": frames / times[1], "fer": fer}
    ]


def _race(bench: Bench, entries: list[_Entry], ebn0_db: float, frames: int) -> Rows:
    bench.show(entries[0][0])
    jobs, fers = [], []
    channel, state = AWGN(ebn0_db=ebn0_db, rate=0.5), bench.generator.get_state()
    for _, code, decode in entries:
        bench.generator.set_state(state)
        messages, y = bench.transmit(code, channel, frames := 8 if bench.quick else frames)
        jobs.append(partial(decode, channel.logits(y)))
        fers.append(frame_error_rate(jobs[-1](), messages))
    times = bench.race(jobs)
    return [
        {"decoder": entry[0], "ebn0_db": ebn0_db, "frames": frames, "fer": fer}
        | {"frames_per_second": frames / seconds, "times_peer": times[-1] / seconds}
        for entry, fer, seconds in zip(entries, fers, times, strict=True)
    ]
