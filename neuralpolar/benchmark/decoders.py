"""Exact decoders of a (1024, 512) code, from logits to message bits, and the loop around them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from neuralpolar.backends.choice import NATIVE
from neuralpolar.benchmark import sionna_peer
from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import AWGN, ISI
from neuralpolar.channels.sources import Simulation
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.models import LLR, analytic, memoryless
from neuralpolar.seeds import random_bits
from neuralpolar.workflows.design import design_code

N, K, EBN0_DB = 1024, 512, 2.0
_SC_BATCHES, _LIST_BATCHES = (1024, 2048, 4096, 8192, 16384, 65536), (64, 256, 1024, 4096)
_RULES = {"minsum8": "8-bit min-sum", "minsum": "min-sum", "exact": "exact"}
# Once a call takes this many seconds, a larger batch is tried only after a clear gain.
_LONGEST_CALL = 5.0
_PEERS = {"sc": "Sionna SC", "list": "Sionna list 8", "one": "Sionna SC, one frame"}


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


def decoder_speeds(bench: Bench, most_frames: int) -> list[dict[str, Any]]:
    cases, rows = _cases(bench, most_frames), []
    for case in cases:
        bench.show(case.name)
        warm_up = bench.time(partial(case.decode, case.y[:1]))
        batch = _best_batch(bench, case)
        job = partial(case.decode, case.y[:batch])
        rows.append(
            {
                "decoder": case.name,
                "batch": batch,
                "warm_up_seconds": warm_up,
                "peak_megabytes": bench.working_megabytes(job),
                **_error_rate(case),
            }
        )
    bench.show("all decoders in turn")
    jobs = [partial(c.decode, c.y[: row["batch"]]) for c, row in zip(cases, rows, strict=True)]
    for row, seconds in zip(rows, bench.race(jobs), strict=True):
        row["frames_per_second"] = row["batch"] / seconds
    speeds = {row["decoder"]: row["frames_per_second"] for row in rows}
    for case, row in zip(cases, rows, strict=True):
        peer = speeds.get(_PEERS[case.peer])
        row["times_sionna"] = peer and row["frames_per_second"] / peer
    return rows


def _cases(bench: Bench, most_frames: int) -> list[Case]:
    generator, device = bench.generator, bench.device
    code, awgn = awgn_code(bench), AWGN(ebn0_db=EBN0_DB, rate=K / N)
    messages = random_bits((most_frames, K), generator, device)
    logits = awgn.logits(awgn(code.encode(messages), generator))
    batches = {"sc": _SC_BATCHES, "list": _LIST_BATCHES, "one": (1,)}

    def case(name: str, decode: Callable[[Tensor], Tensor], peer: str, y: Tensor = logits) -> Case:
        sizes = tuple(
            sorted({min(bench.frames(size) if size > 1 else 1, len(y)) for size in batches[peer]})
        )
        return Case(name, decode, messages, y, sizes, peer)

    path, cases = "compiled" if device.type in NATIVE else "tensor", []
    for label, size, peer in ("SC", 1, "sc"), ("list 8", 8, "list"):
        for node, name in list(_RULES.items())[size > 1 :]:
            cases.append(case(f"{path} {label}, {name}", Decoder(code, LLR(node), size), peer))
        if device.type in NATIVE:
            cases.append(case(f"tensor {label}, exact", Decoder(code, LLR(), size, "torch"), peer))
    isi = ISI(memory=1, noise_var=0.9)
    isi_code = design_code(analytic(isi), isi, N, K, generator=generator)
    y = isi(isi_code.encode(messages[: max(32, most_frames // 4)]), generator)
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


def _error_rate(case: Case) -> dict[str, Any]:
    """On the same frames for every decoder of a kind."""
    y = case.y[: 1024 if case.peer == "list" else 4096]
    wrong = (case.decode(y) != case.messages[: len(y)]).any(1)
    return {"fer": wrong.float().mean().item(), "fer_frames": len(y)}


def simulation_speeds(bench: Bench, most_frames: int) -> list[dict[str, Any]]:
    """All that `compare` does for a point: source, encoder, channel, decoder and count."""
    bench.show("the simulation loop")
    channel, generator = AWGN(ebn0_db=EBN0_DB, rate=K / N), bench.generator
    code = design_code(analytic(channel), channel, N, K, generator=generator)
    frames, rules = bench.frames(2 * most_frames), ("minsum", "minsum8", "exact")
    decoders = [Decoder(code, memoryless(channel, rule)) for rule in rules]
    sent = code.encode(random_bits((max(32, most_frames // 4), K), generator, bench.device))
    y, calls = channel(sent, generator), frames // len(sent)

    def decode() -> None:
        """As many frames as the loop, since a shorter job would find quieter moments."""
        for _ in range(calls):
            decoders[0](y)

    jobs: list[Any] = [decode]
    jobs += [
        partial(count_errors, own, Simulation(channel), generator, frames, 2**62)
        for own in decoders
    ]
    bare, *loops = bench.race(jobs)
    return [
        {
            "check_node": rule,
            "frames_per_second": frames / seconds,
            "bare_float32_decoder": frames / bare,
            "share_of_bare": bare / seconds,
        }
        for rule, seconds in zip(rules, loops, strict=True)
    ]
