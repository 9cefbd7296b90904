"""Inputs that are learned for a code's size, beside the uniform input and plain repetition.

usage: python experiments/input_sizes.py

It takes about a quarter of an hour on two cores, and rewrites input_sizes.csv.
"""

from pathlib import Path

from figures import in_parallel, write_csv

import neuralpolar as npl
from neuralpolar.channels import AsymmetricErasure, Ising, Trapdoor

CHANNELS = {"ising": Ising(), "trapdoor": Trapdoor(), "erasure": AsymmetricErasure()}
LIMITS = {"max_frames": 100_000, "min_frame_errors": 200, "progress": False}


def nearly_repeated(share):
    """Pairs of bits, which differ with this probability."""
    first, stay = [[0, 0.5, 0], [0, 0, 0.5]], 1 - share
    second = [[[stay, 0, 0], [share, 0, 0]], [[share, 0, 0], [stay, 0, 0]]]
    return npl.InputProcess([first, *second], start=0)


def measure(name, kind, n, rate):
    channel, process, limits = CHANNELS[name], None, LIMITS
    model = npl.models.analytic(channel)
    if kind == "learned":
        search = npl.LearnedInput(n=n, rate=rate)
        model = npl.train(channel, "neural_trellis", process=search, progress=False).model
    elif kind == "richest" or isinstance(kind, float):
        process = npl.load("ising-shaped").process if kind == "richest" else nearly_repeated(kind)
        model, limits = npl.models.analytic(channel, process), LIMITS | {"max_frames": 200}
    if kind == "repetition":
        code = npl.PolarCode(n, range(n // 2, n))
    else:
        code = npl.design_code(model, channel, n, rate=rate, progress=False)
    count = npl.simulate(npl.Decoder(code, model), channel, **limits)
    row = {"channel": name, "input": kind, "n": n, "k": code.k, "frames": count.frames}
    row |= {"frame_errors": count.frame_errors, "process": str(model.process or "uniform")}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    sizes = [("ising", 0.4), ("ising", 0.5), ("trapdoor", 0.35), ("trapdoor", 0.45)]
    sizes.append(("erasure", 0.33))
    cases = [(name, kind, 1024, rate) for kind in ("learned", "uniform") for name, rate in sizes]
    cases += [("ising", "repetition", 1024, 0.5), ("ising", "richest", 2**14, 0.505)]
    cases += [("ising", share, 2**15, 0.505) for share in (0.02, 0.1)]
    write_csv(Path(__file__).with_suffix(".csv"), in_parallel(measure, cases))
