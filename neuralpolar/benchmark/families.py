"""5G and PAC codes and belief propagation, each beside its peer on the same frames."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from neuralpolar.benchmark import sionna_peer
from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import AWGN
from neuralpolar.codes.nr import NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.belief_propagation import ITERATIONS, BeliefPropagation
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.models import LLR
from neuralpolar.seeds import random_bits
from neuralpolar.workflows.design import design_code

_Entry = tuple[str, PolarCode, Callable[[Tensor], Tensor]]


def family_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    heavy = [index for index in range(128) if index.bit_count() >= 4]
    pac, plain = (PolarCode(128, heavy, "natural", convolution=own) for own in (0o133, None))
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
    return [
        row for own, db, frames in groups for row in _race(bench, own, db, 8 if quick else frames)
    ]


def _race(bench: Bench, entries: list[_Entry], ebn0_db: float, frames: int) -> list[dict[str, Any]]:
    bench.show(entries[0][0])
    generator, jobs, fers = bench.generator, [], []
    channel, state = AWGN(ebn0_db=ebn0_db, rate=0.5), generator.get_state()
    for _, code, decode in entries:
        messages = random_bits((frames, code.k), generator.set_state(state), bench.device)
        jobs.append(partial(decode, channel.logits(channel(code.encode(messages), generator))))
        fers.append((jobs[-1]() != messages).any(1).float().mean().item())
    times = bench.race(jobs)
    return [
        {"decoder": entry[0], "ebn0_db": ebn0_db, "frames": frames, "fer": fer}
        | {"frames_per_second": frames / seconds, "times_peer": times[-1] / seconds}
        for entry, fer, seconds in zip(entries, fers, times, strict=True)
    ]
