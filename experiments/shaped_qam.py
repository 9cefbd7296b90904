"""Shaped QAM beside unshaped codes, 5G's LDPC code and the limits. It takes about 30 minutes."""

from functools import partial

import numpy as np
import torch
from figures import Experiment

import neuralpolar as npl
from neuralpolar.channels import QAM

experiment = Experiment(__file__, __doc__)
labels = {"xlabel": "Es/N0, dB", "ylabel": "frame error rate", "yscale": "log", "ylim": (3e-4, 1)}
limits = {"max_frames": 8 if experiment.quick else 15_000, "progress": False}
shrink, frames = (16, 20) if experiment.quick else (1, None)


def amplified(x, esn0_db, mean_power, generator):
    """A soft limiter, whose ceiling is 4 dB above the mean power that goes into it."""
    sent = QAM(64).symbols_for(x, generator) / mean_power**0.5
    noise = torch.randn(sent.shape, dtype=sent.dtype, generator=generator)
    return sent / (1 + (sent.abs().square() / 10**0.4) ** 2) ** 0.25 + 10 ** (-esn0_db / 20) * noise


def curve(add, name, link, ratio, size, paths=8, model=None, **form):
    """One code, which is designed at `ratio`, at that Es/N0 and around it."""
    n, k = (bits // shrink for bits in size)
    if name != "5G LDPC":
        options = form | {"list_size": paths, "frames": frames, "progress": False}
        code = npl.design_code(
            model or npl.models.analytic(link(ratio)), link(ratio), n, k, **options
        )
    for esn0_db in [ratio] if experiment.quick else ratio + np.array([-0.6, -0.3, 0, 0.3]):
        channel = link(esn0_db)
        decoding = model or npl.models.analytic(channel)
        if name == "5G LDPC":
            count = npl.compare(channel, ["ldpc", decoding], n, k, design_frames=8, **limits)[0]
        else:
            count = npl.simulate(
                npl.Decoder(code, decoding, paths), channel, min_frame_errors=200, **limits
            )
        add(name, esn0_db=esn0_db, fer=count.fer, frames=count.frames, errors=count.frame_errors)
        print(esn0_db, count, count.extras, flush=True)


def add_limits(add, link, ratios, size):
    for kind in "uniform", "gaussian":
        for esn0_db in ratios[:: 8 if experiment.quick else 1]:
            fer = npl.normal_approximation(link(esn0_db), *size, kind)
            add(f"limit, {kind} input", esn0_db=esn0_db, fer=fer)


def trained(channel):
    return experiment.train(channel, "neural_trellis", progress=False).model


size, link = (1536, 896), lambda ratio: QAM(64, esn0_db=ratio)
add = experiment.panel("64-QAM, (1536, 896)", "esn0_db", "fer", xlim=(9, 13), **labels)
curve(add, "shaped, list 8", link, 11.4, size, mean_power=0.4)
model = trained(QAM(64, esn0_db=11.4, mean_power=0.4))
curve(add, "shaped, list 8, learned E", link, 11.4, size, model=model, mean_power=0.4)
curve(add, "shaped, list 32", link, 11.3, size, 32, mean_power=0.4)
curve(add, "unshaped, list 8", link, 12.1, size, multilevel=True)
curve(add, "5G LDPC", link, 12.4, size)
add_limits(add, link, np.arange(10.2, 12.1, 0.2), size)

size, link = (1536, 960), lambda ratio: QAM(256, esn0_db=ratio)
add = experiment.panel("256-QAM, (1536, 960)", "esn0_db", "fer", xlim=(14, 18), **labels)
curve(add, "shaped, list 8", link, 16.2, size, mean_power=0.33)
curve(add, "unshaped, list 8", link, 17.1, size, multilevel=True)
add_limits(add, link, np.arange(15, 17.3, 0.2), size)

size = 1536, 896
add = experiment.panel("64-QAM through an amplifier", "esn0_db", "fer", **labels)
for name, share, ratio in ("shaped, list 8", 0.4, 12.8), ("unshaped, list 8", 1, 13.1):
    link = lambda ratio, share=share: partial(amplified, esn0_db=ratio, mean_power=share)  # noqa: E731
    curve(add, name, link, ratio, size, model=(model := trained(link(ratio))), mean_power=share)
curve(add, "5G LDPC", link, 13.4, size, model=model)
experiment.finish()
