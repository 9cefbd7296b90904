"""Learned trellises, trained here with default settings, beside the exact ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import ISI, Ising, Trapdoor
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import moved
from neuralpolar.display import silenced
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.capture import Capture
from neuralpolar.links.synchronisation.aligner import for_model
from neuralpolar.links.synchronisation.front_end import Lock, advance, resampled
from neuralpolar.links.synchronisation.series import Series
from neuralpolar.models import analytic
from neuralpolar.seeds import random_bits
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


def recording_speed(bench: Bench, path: str, quick: bool) -> list[dict[str, Any]]:
    """From samples to message bits: those of one row a symbol, and the raw ones if they differ."""
    bench.show("training on the recording")
    model = _trained(bench, capture := Capture.read(path), quick)
    code = design_code(model, capture, N, round(_LINK_RATE * N), generator=bench.generator)
    aligned, decoder = capture.aligned, Decoder(code, model)
    symbols = model.layout.block_shape(N)[0]
    frames = len(aligned.y) // symbols
    passes = 1 if quick else -(-bench.frames(4096) // frames)

    def decode(rows: Callable[[], np.ndarray]) -> torch.Tensor:
        y = np.concatenate([rows()[: frames * symbols] for _ in range(passes)])
        return decoder(moved(as_tensor("y", y), bench.device).unflatten(0, (-1, symbols)))

    jobs = {"lined up": partial(decode, lambda: aligned.y)}
    if aligned.front_end and aligned.front_end.is_tracked:
        jobs["raw"] = partial(decode, partial(_followed, capture.series, aligned))
    for job in jobs.values():
        job()
    bits = passes * frames * code.k
    return [
        {"samples": name, "states": model.states, "message_megabits_per_second": bits / own / 1e6}
        for name, own in zip(jobs, bench.race(list(jobs.values())), strict=True)
    ]


def _followed(series: Series, aligned: Aligned) -> np.ndarray:
    """The model's input again, by the front end's own decisions from the first symbol on."""
    assert aligned.front_end and aligned.trace
    front, first = aligned.front_end, aligned.trace.tracks[:1]
    tracked = first.times, first.phases, first.frequencies, first.gains
    time, phase, frequency, gain = (float(own[0]) for own in tracked)
    lock = Lock(0, time, aligned.trace.period, phase, frequency, gain, blocks=4)
    tracks = advance(front, series, lock, np.full((len(aligned.y), len(front.noise)), np.nan))
    return for_model(front, resampled(series, tracks, lock.period, front.outputs), series.is_paired)
