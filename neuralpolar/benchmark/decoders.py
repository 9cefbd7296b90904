"""Exact decoders of a (1024, 512) code, from logits to message bits, and the loop around them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.choice import NATIVE
from neuralpolar.benchmark import sionna_peer
from neuralpolar.benchmark.timing import Bench, Rows, frame_error_rate
from neuralpolar.channels import AWGN, ISI
from neuralpolar.channels.sources import Simulation
from neuralpolar.checks import Config
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import using_threads
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.models import LLR, analytic, memoryless
from neuralpolar.workflows.design import design_code

N, K, EBN0_DB = 1024, 512, 2.0
_SC_BATCHES, _LIST_BATCHES = (1024, 2048, 4096, 8192, 16384, 65536), (64, 256, 1024, 4096)
_RULES = {"minsum8": "8-bit min-sum", "minsum": "min-sum", "exact": "exact"}
# Once a call takes this many seconds, a larger batch is tried only after a clear gain.
_LONGEST_CALL = 5.0
_PEERS = {"sc": "Sionna SC", "list": "Sionna list 8", "one": "Sionna SC, one frame"}
# N, K and Eb/N0 in dB.
_POINTS = (1024, 512, 2), (1024, 512, 3.5), (1024, 128, 2), (1024, 896, 5), (16384, 8192, 1.8)
_STEP_DB = 0.2


@dataclass(frozen=True)
class Case:
    """A decoder, the frames that it may be given, and the Sionna row that it is compared with."""

    name: str
    decode: Callable[[Tensor], Tensor]
    messages: Tensor
    y: Tensor
    batches: tuple[int, ...]
    peer: str


def awgn_code(bench: Bench) -> PolarCode:
    channel = AWGN(ebn0_db=EBN0_DB, rate=K / N)
    return design_code(analytic(channel), channel, N, K, order="natural", generator=bench.generator)


def decoder_speeds(bench: Bench) -> Rows:
    cases, rows = _cases(bench), Rows()
    for case in cases:
        bench.show(case.name)
        warm_up = bench.time(partial(case.decode, case.y[:1]))
        batch = _best_batch(bench, case)
        job = partial(case.decode, case.y[:batch])
        y = case.y[: 1024 if case.peer == "list" else 4096]  # the same for all of a kind
        row: Config = {"decoder": case.name, "batch": batch, "warm_up_seconds": warm_up}
        row["peak_megabytes"] = bench.working_megabytes(job)
        fer = frame_error_rate(case.decode(y), case.messages)
        rows.append(row | {"fer": fer, "fer_frames": len(y)})
    bench.show("all decoders in turn")
    jobs = [partial(c.decode, c.y[: row["batch"]]) for c, row in zip(cases, rows, strict=True)]
    for row, seconds in zip(rows, bench.race(jobs), strict=True):
        row["frames_per_second"] = row["batch"] / seconds
    speeds = {row["decoder"]: row["frames_per_second"] for row in rows}
    for case, row in zip(cases, rows, strict=True):
        peer = speeds.get(_PEERS[case.peer])
        row["times_sionna"] = peer and row["frames_per_second"] / peer
    return rows


def _cases(bench: Bench) -> list[Case]:
    generator, device = bench.generator, bench.device
    code, awgn = awgn_code(bench), AWGN(ebn0_db=EBN0_DB, rate=K / N)
    messages, received = bench.transmit(code, awgn, bench.most_frames)
    logits = awgn.logits(received)
    batches = {"sc": _SC_BATCHES, "list": _LIST_BATCHES, "one": (1,)}

    def case(name: str, decode: Callable[[Tensor], Tensor], peer: str, y: Tensor = logits) -> Case:
        sizes = {min(bench.frames(size) if size > 1 else 1, len(y)) for size in batches[peer]}
        return Case(name, decode, messages, y, tuple(sorted(sizes)), peer)

    path, cases = "compiled" if device.type in NATIVE else "tensor", []
    for label, size, peer in ("SC", 1, "sc"), ("list 8", 8, "list"):
        for node, name in list(_RULES.items())[size > 1 :]:
            cases.append(case(f"{path} {label}, {name}", Decoder(code, LLR(node), size), peer))
        if device.type in NATIVE:
            cases.append(case(f"tensor {label}, exact", Decoder(code, LLR(), size, "torch"), peer))
    isi = ISI(memory=1, noise_var=0.9)
    isi_code = design_code(analytic(isi), isi, N, K, generator=generator)
    y = isi(isi_code.encode(messages[: max(32, bench.most_frames // 4)]), generator)
    cases.append(case(f"{path} 2-state trellis", Decoder(isi_code, analytic(isi)), "sc", y))
    cases.append(case(f"{path} SC, exact, one frame", Decoder(code, LLR()), "one"))
    if sionna_peer.is_installed():
        for peer, size in ("sc", 1), ("list", 8), ("one", 1):
            cases.append(case(_PEERS[peer], sionna_peer.decoder(code, size, device), peer))
    return cases


def _best_batch(bench: Bench, case: Case) -> int:
    speeds: dict[int, float] = {}
    for batch in case.batches:
        seconds = bench.fastest(partial(case.decode, case.y[:batch]))
        speeds[batch] = batch / seconds
        if seconds > _LONGEST_CALL and speeds[batch] < 1.1 * max([0, *speeds.values()][:-1]):
            break
    return max(speeds, key=lambda batch: speeds[batch])


def simulation_speeds(bench: Bench) -> Rows:
    """All that `compare` does for a point: source, encoder, channel, decoder and count."""
    bench.show("the simulation loop")
    channel, generator = AWGN(ebn0_db=EBN0_DB, rate=K / N), bench.generator
    code = design_code(analytic(channel), channel, N, K, generator=generator)
    frames, rules = bench.frames(2 * bench.most_frames), ("minsum", "minsum8", "exact")
    decoders = [Decoder(code, memoryless(channel, rule)) for rule in rules]
    y = bench.transmit(code, channel, max(32, bench.most_frames // 4))[1]

    def decode() -> None:
        """As many frames as the loop, since a shorter job would find quieter moments."""
        for _ in range(frames // len(y)):
            decoders[0](y)

    loop = Simulation(channel), generator, frames, 2**62
    bare, *loops = bench.race([decode, *(partial(count_errors, one, *loop) for one in decoders)])
    return [
        {"check_node": rule, "frames_per_second": frames / seconds}
        | {"bare_float32_decoder": frames / bare, "share_of_bare": bare / seconds}
        for rule, seconds in zip(rules, loops, strict=True)
    ]


def sionna_compiled(bench: Bench, limit: float) -> Rows:
    """Sionna's decoders under `torch.compile`, each given `limit` seconds."""
    code, cases = awgn_code(bench), (("SC", 1, 16384), ("list 8", 8, 256))
    return [
        {"decoder": name, **sionna_peer.compiled_speed(code, size, batch, bench.device, limit)}
        for name, size, batch in (cases if sionna_peer.is_installed() else ())
    ]


def int8_losses(bench: Bench) -> Rows:
    """What 8-bit min-sum loses on the same noise. The FER's slope turns the ratio into dB."""
    rows, bits = [], 2**15 if bench.quick else 2**30
    for n, k, ebn0_db in _POINTS:
        bench.show(f"8 bits at N = {n}, K = {k}")
        channel, worse = (AWGN(ebn0_db=ebn0_db - less, rate=k / n) for less in (0, _STEP_DB))
        code, fers = design_code(analytic(channel), channel, n, k, method="gaussian"), []
        for link, rule in (channel, "minsum"), (channel, "minsum8"), (worse, "minsum"):
            generator = torch.Generator(bench.device).manual_seed(bench.generator.initial_seed())
            decoder, frames = Decoder(code, memoryless(link, rule)), max(2, bits // n)
            fers.append(count_errors(decoder, Simulation(link), generator, frames, frames + 1).fer)
        plain, rounded, shifted = fers
        is_known = 0 < plain < shifted and rounded
        loss = _STEP_DB * math.log(rounded / plain, shifted / plain) if is_known else None
        point = {"code": f"({n}, {k})", "ebn0_db": ebn0_db}
        rows.append(point | {"fer": plain, "fer_in_8_bits": rounded, "loss_db": loss})
    return rows


def int8_speeds(bench: Bench) -> Rows:
    """Min-sum in 8 bits and in float32, on the same logits and at the better of two batches."""
    channel, code, rows = AWGN(ebn0_db=2, rate=0.5), awgn_code(bench), []
    sizes = (frames := max(8, bench.most_frames // 16)), 4 * frames
    y = channel.logits(bench.transmit(code, channel, 4 * frames)[1])
    decoders = Decoder(code, LLR("minsum")), Decoder(code, LLR("minsum8"))
    jobs = [partial(decoder, y[:n]) for decoder in decoders for n in sizes]
    for threads in sorted({1, torch.get_num_threads()}):
        with using_threads(threads):
            plain, rounded = (sizes / np.reshape(bench.race(jobs), (2, 2))).max(1).tolist()
        speeds = {"float32": plain, "8_bits": rounded, "ratio": rounded / plain}
        rows.append({"threads": threads, **speeds})
    return rows
