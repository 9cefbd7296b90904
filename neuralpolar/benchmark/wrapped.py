"""The speed of decoding on the deletion channel, of strands, and with a sparse generator."""

from functools import partial
from typing import Any

from neuralpolar.benchmark.timing import Bench
from neuralpolar.channels import AWGN, Deletion, InsertionDeletion
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.splitting import Splitting
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.deletion.guard_bands import GuardBands
from neuralpolar.models import NeuralDrift, Segmented, analytic
from neuralpolar.seeds import random_bits
from neuralpolar.training.sizing import TOLERANCE
from neuralpolar.workflows.design import design_code


def deletion_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    rows = []
    for n, p, frames in [(32, 0.1, 4)] if quick else [(128, 0.1, 1024), (1024, 0.01, 32)]:
        channel, generator = Deletion(p), bench.generator
        fast = analytic(channel, tolerance=TOLERANCE)
        options: dict[str, Any] = {"frames": 2 * frames, "generator": generator}
        code = design_code(fast, channel, n, n // 2, wrapping=GuardBands(4), **options)
        message = random_bits((frames, code.k), generator, bench.device)
        y = channel(code.encode(message), generator)
        for name, decoder, count in [
            ("whole word", Decoder(code, fast), frames),
            ("whole word, exact", Decoder(code, analytic(channel)), frames // 4),
            ("whole word, list 8", Decoder(code, fast, 8), frames // 4),
            ("segmented", Decoder(code, Segmented(channel)), frames),
        ]:
            bench.show(f"{name}, N = {n}")
            job = partial(decoder, y[:count])
            fer = (job() != message[:count]).any(1).float().mean().item()
            rows.append(
                {"decoder": name, "n": n, "p": p, "frames_per_second": count / bench.fastest(job)}
                | {"fer": fer, "batch": count, "peak_megabytes": bench.working_megabytes(job)}
            )
    return rows


def strand_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    """From the reads to the message. The network is untrained, which takes as long."""
    rows, (n, k, frames) = [], (48, 32, 4) if quick else (220, 176, 512)
    for reads in [4] if quick else [1, 4, 10, 40]:
        channel, generator = InsertionDeletion(0.02, 0.02, 0.02, 2, reads), bench.generator
        fixed, learned = analytic(channel), NeuralDrift(layout=channel.layout).to(bench.device)
        code = design_code(fixed, channel, n, k, frames=frames, generator=generator, progress=False)
        y = channel(code.encode(random_bits((frames, k), generator, bench.device)), generator)
        for name, decoder in [
            ("three parameters", Decoder(code, fixed)),
            ("neural_drift", Decoder(code, learned)),
            ("neural_drift, list 8", Decoder(code, learned, 8)),
        ]:
            bench.show(f"{name}, {reads} reads")
            part = y[: frames // 4] if reads == 1 else y
            decoder(part)  # compiling is no part of the speed
            speed = len(part) / bench.fastest(partial(decoder, part))
            rows.append({"decoder": name, "reads": reads, "strands_per_second": speed})
    return rows


def sparse_speeds(bench: Bench, quick: bool) -> list[dict[str, Any]]:
    """Each code has the plain code's information set, and the plain code comes first."""
    rows, channel = [], AWGN(0.6)
    model = analytic(channel)
    for n, bound, frames in [(32, 4, 4)] if quick else [(1024, 64, 4096), (65536, 2048, 128)]:
        info_set = design_code(model, channel, n, n // 2, method="gaussian").info_set
        splits = None, Splitting(bound), Splitting(bound, "adrs")
        codes = [PolarCode(n, info_set, wrapping=own) for own in splits]
        for backend in "torch", "auto":
            bench.show(f"sparse codes, N = {n}")
            jobs = [
                partial(
                    Decoder(code, model, backend=backend),
                    channel(code.encode(message, generator=bench.generator), bench.generator),
                )
                for code in codes
                for message in [random_bits((frames, code.k), bench.generator, bench.device)]
            ]
            for job in jobs:
                job()
            times = [t / code.length for t, code in zip(bench.race(jobs), codes, strict=True)]
            rows += [
                {"code": str(code.wrapping or "plain"), "backend": backend, "n": n}
                | {"length": code.length, "ns_per_use": 1e9 * time / frames}
                | {"times_plain": time / times[0], "peak_megabytes": bench.working_megabytes(job)}
                for code, time, job in zip(codes, times, jobs, strict=True)
            ]
    return rows
