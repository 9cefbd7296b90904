"""What a batch of `compare` would cost on a GPU, from the stand-in's counts. It is only a model.

Launches do not depend on the batch, and bytes and memory are linear in it, so two small batches
give the counts for a large one.
"""

import json
import subprocess
import sys
from dataclasses import astuple
from typing import Any

import numpy as np
import torch

from neuralpolar.benchmark import stand_in
from neuralpolar.channels import AWGN, ISI, Channel, Ising
from neuralpolar.channels.sources import Simulation
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.evaluation.error_rates import count_batch, largest_batch
from neuralpolar.formats.model_file import load
from neuralpolar.models import Model, analytic, memoryless
from neuralpolar.workflows.design import design_code

MEMORY, BYTES_A_SECOND, SECONDS_A_LAUNCH = 16 * 10**9, 1e12, 5e-6
_FEWER, _MORE = 2, 6


def modelled_costs(n: int) -> list[dict[str, Any]]:
    """The stand-in needs a process of its own."""
    output = subprocess.check_output([sys.executable, "-m", __name__, str(n)])
    return json.loads(output.splitlines()[-1])


def _cases() -> list[tuple[str, Channel, Model, float, int]]:
    awgn, isi, ising = AWGN(ebn0_db=2, rate=0.5), ISI(memory=1, noise_var=0.9), Ising()
    return [
        ("SC, min-sum", awgn, memoryless(awgn, "minsum"), 0.5, 1),
        ("SC, exact", awgn, analytic(awgn), 0.5, 1),
        ("list 8, exact", awgn, analytic(awgn), 0.5, 8),
        ("2-state trellis", isi, analytic(isi), 0.5, 1),
        ("nsc", ising, load("ising-nsc"), 0.4, 1),
        ("ising-shaped, with its encoder", ising, load("ising-shaped"), 0.4, 1),
    ]


def _row(decoder: Decoder, channel: Channel) -> dict[str, Any]:
    backend, source = stand_in.BACKEND, Simulation(channel)
    generator, counts = torch.Generator(stand_in.NAME).manual_seed(0), []
    decoder.code.placement(generator.device)
    for frames in _FEWER, _MORE:
        backend.reset(MEMORY)
        count_batch(decoder, source, generator, False, 1, frames)
        counts.append(np.array(astuple(backend.counts)))
    batch = largest_batch(decoder, generator.device)
    _, moved, _, peak, _ = counts[1] + (counts[1] - counts[0]) * (batch - _MORE) / (_MORE - _FEWER)
    launching = SECONDS_A_LAUNCH * backend.counts.launches
    return {
        "batch": batch,
        "launches": backend.counts.launches,
        "gigabytes_moved": moved / 1e9,
        "waits": backend.counts.waits,
        "peak_gigabytes": peak / 1e9,
        "share_of_launches": launching / (launching + moved / BYTES_A_SECOND),
    }


@torch.no_grad()
def _main(n: int) -> None:
    stand_in.install()
    rows = []
    for name, channel, model, rate, size in _cases():
        code = design_code(model, channel, n, round(n * rate), frames=500)
        decoder = Decoder(code, model, size).to(stand_in.NAME)
        rows.append({"decoder": name, **_row(decoder, channel)})
    print(json.dumps(rows))


if __name__ == "__main__":
    _main(int(sys.argv[1]))
