"""Learned trellises, trained here with default settings, beside the exact ones."""

from functools import partial
from typing import Any

import torch

from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import ISI, Ising, Trapdoor
from neuralpolar.codes.bits import random_bits
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import moved
from neuralpolar.display import silenced
from neuralpolar.models import analytic
from neuralpolar.recordings.capture import Capture
from neuralpolar.tensors import as_tensor
from neuralpolar.workflows.design import design_code
from neuralpolar.workflows.train import train

N = 1024
_LINK_RATE = 0.9


@torch.enable_grad()
@silenced()
def _trained(bench: Bench, channel: Any, quick: bool) -> Any:
    options: dict[str, Any] = {"steps": 2, "test_frames": 2, "max_states": 2} if quick else {}
    return train(channel, "neural_trellis", device=bench.device, progress=False, **options).model


def trellis_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    """From outputs to messages, on the same code and frames."""
    rows, frames, generator = [], 32 if quick else bench.frames(4096), bench.generator
    cases = ("Ising", Ising(), 340), ("trapdoor", Trapdoor(), 340), ("ISI, m = 2", ISI(), 770)
    for name, channel, k in cases[:1] if quick else cases:
        bench.show(f"training on {name}")
        models = _trained(bench, channel, quick), analytic(channel).to(bench.device)
        code = design_code(models[1], channel, N, k, frames=frames, generator=generator)
        messages = random_bits((frames, k), generator, bench.device)
        y = channel(code.encode(messages), generator)
        jobs = [partial(Decoder(code, model), y) for model in models]
        fers = [(job() != messages).any(1).float().mean().item() for job in jobs]
        learned, exact = bench.race(jobs)
        rows.append(
            {
                "channel": name,
                "states": models[0].states,
                "fer": fers[0],
                "fer_of_sct": fers[1],
                "frames_per_second": frames / learned,
                "those_of_sct": frames / exact,
                "share_of_sct": exact / learned,
            }
        )
    return rows


def recording_speed(bench: Bench, path: str, quick: bool) -> dict[str, Any]:
    """From samples, one row a frame, through the equaliser and E to message bits."""
    bench.show("training on the recording")
    model = _trained(bench, capture := Capture.read(path), quick)
    code = design_code(model, capture, N, round(_LINK_RATE * N), generator=bench.generator)
    symbols = model.layout.block_shape(N)[0]
    series = moved(as_tensor("y", capture.lined_up_for(model).y), bench.device)
    y = series[: len(series) // symbols * symbols].unflatten(0, (-1, symbols))
    y = y[torch.arange(32 if quick else bench.frames(4096), device=y.device) % len(y)]
    (job := partial(Decoder(code, model), y))()
    speed = len(y) * code.k / bench.race([job])[0]
    return {"states": model.states, "message_megabits_per_second": speed / 1e6}
