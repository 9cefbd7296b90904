"""What 8-bit min-sum loses against float32."""

import math
from typing import Any

import torch

from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import AWGN
from neuralpolar.channels.sources import Simulation
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.models import analytic, memoryless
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
