"""Figures 1, 5 and 8 of "Capacity-Achieving Polar-Based Codes With Sparsity Constraints on the
Generator Matrices" by Pang, Mahdavifar and Pradhan.
"""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
N, SHRINK = (64, 16) if experiment.quick else (1024, 1)
LIMITS = {"max_frames": 16 if experiment.quick else 10**5, "min_frame_errors": 200}
FER = {"ylabel": "frame error rate", "yscale": "log"}

add = experiment.panel("Figure 1: rate loss of DRS", "lambda", "gamma", yscale="log")
for stages in 6, 11, 16, 21, 26:
    for kept in range(-(-stages // 2), stages):
        gamma = npl.Splitting(2**kept).length(2**stages) / 2**stages - 1
        add(f"n = {stages}", **{"lambda": kept / stages, "gamma": gamma})

panels = [
    experiment.panel("Figure 5a: DRS, BEC(0.5)", "unadjusted_rate", "fer", xlabel="K / N", **FER),
    experiment.panel("Figure 5b: every use counted", "rate", "fer", **FER),
]
for bound in 64, 256, 1024:
    sizes = [N // 4] if experiment.quick else list(range(288, 513, 32))
    options = {"wrapping": npl.Splitting(bound // SHRINK), "method": "erasure", **LIMITS}
    for row in npl.compare(npl.channels.BEC(0.5), "sc", N, sizes, **options).records():
        for add in panels:
            add(f"w = {bound}", **{k: row[k] for k in ("rate", "unadjusted_rate", "frames", "fer")})

decibels = [2.0] if experiment.quick else [0.5, 1.0, 1.5, 2.0, 2.5, 3.0]
variances = [round(10 ** (-db / 10), 6) for db in decibels]  # at K / N = 1/2
designed_for = npl.channels.AWGN(10**-0.2)
plain = npl.design_code(npl.models.analytic(designed_for), designed_for, N, N // 2, seed=0)
for noise, title in ("random", "Figure 8a: ADRS"), ("frozen", "Figure 8b: frozen noise"):
    add = experiment.panel(title, "unadjusted_ebn0_db", "fer", xlabel="Eb/N0 at K / N, dB", **FER)
    panels = [add]
    if noise == "frozen":
        title = "frozen noise, every use counted"
        panels += [experiment.panel(title, "adjusted_ebn0_db", "fer", xlabel="Eb/N0, dB", **FER)]
    for bound in 64, 128, 256, 512, 1024:
        wrapping = npl.Splitting(bound // SHRINK, "adrs", noise)
        code = npl.PolarCode(N, plain.info_set, wrapping=wrapping)
        channels = [npl.channels.AWGN(variance) for variance in variances]
        keys = "rate", "unadjusted_ebn0_db", "adjusted_ebn0_db", "frames", "fer"
        for row in npl.compare(channels, "sc", code=code, **LIMITS).records():
            for add in panels:
                add(f"w = {bound}", **{key: row[key] for key in keys})
experiment.finish()
