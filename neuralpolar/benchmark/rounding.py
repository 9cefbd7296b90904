"""What 8-bit min-sum loses and gains against float32."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from neuralpolar.benchmark.decoders import awgn_code
from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import AWGN
from neuralpolar.channels.sources import Simulation
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import using_threads
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.models import LLR, analytic, memoryless
from neuralpolar.seeds import random_bits
from neuralpolar.workflows.design import design_code

# N, K and Eb/N0 in dB.
_POINTS = (1024, 512, 2), (1024, 512, 3.5), (1024, 128, 2), (1024, 896, 5), (16384, 8192, 1.8)
_STEP_DB = 0.2


def losses(bench: Bench, bits: int) -> list[dict[str, Any]]:
    """All runs of a point get the same noise. The slope of the FER turns their ratio into dB."""
    rows = []
    for n, k, ebn0_db in _POINTS:
        bench.show(f"8 bits at N = {n}, K = {k}")
        channel, worse = (AWGN(ebn0_db=ebn0_db - own, rate=k / n) for own in (0, _STEP_DB))
        code, fers = design_code(analytic(channel), channel, n, k, method="gaussian"), []
        for own, rule in (channel, "minsum"), (channel, "minsum8"), (worse, "minsum"):
            generator = torch.Generator(bench.device).manual_seed(bench.generator.initial_seed())
            decoder, frames = Decoder(code, memoryless(own, rule)), max(2, bits // n)
            fers.append(count_errors(decoder, Simulation(own), generator, frames, frames + 1).fer)
        plain, rounded, shifted = fers
        is_known = 0 < plain < shifted and rounded
        loss = _STEP_DB * math.log(rounded / plain, shifted / plain) if is_known else None
        rows.append(
            {
                "code": f"({n}, {k})",
                "ebn0_db": ebn0_db,
                "fer": plain,
                "fer_in_8_bits": rounded,
                "loss_db": loss,
            }
        )
    return rows


def speeds(bench: Bench, frames: int) -> list[dict[str, Any]]:
    """Both take the same float32 logits, each at the better of two batch sizes."""
    channel, code, rows = AWGN(ebn0_db=2, rate=0.5), awgn_code(bench), []
    messages = random_bits((4 * frames, code.k), bench.generator, bench.device)
    y, sizes = channel.logits(channel(code.encode(messages), bench.generator)), (frames, 4 * frames)
    jobs = [
        partial(Decoder(code, LLR(rule)), y[:n]) for rule in ("minsum", "minsum8") for n in sizes
    ]
    for threads in sorted({1, torch.get_num_threads()}):
        with using_threads(threads):
            plain, rounded = (sizes / np.reshape(bench.race(jobs), (2, 2))).max(1).tolist()
        rows.append(
            {"threads": threads, "float32": plain, "8_bits": rounded, "ratio": rounded / plain}
        )
    return rows
