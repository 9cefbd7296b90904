"""The (128, 64) PAC code on AWGN, beside the same code without its convolution, and the limit."""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
labels = {"xlabel": "Eb/N0, dB", "ylabel": "frame error rate"}
add = experiment.panel("N = 128, K = 64", "ebn0_db", "fer", yscale="log", **labels)
heavy = [index for index in range(128) if index.bit_count() >= 4]
limits = {"max_frames": 16 if experiment.quick else 150_000, "min_frame_errors": 200}
for ebn0_db in [1.0] if experiment.quick else [1.0, 1.5, 2.0, 2.5, 3.0]:
    channel = npl.channels.AWGN(ebn0_db=ebn0_db, rate=0.5)
    for name, polynomial, size in (
        ("Reed-Muller", None, 32),
        *(("PAC", 0o133, L) for L in (8, 32, 128)),
    ):
        code = npl.PolarCode(128, heavy, "natural", convolution=polynomial)
        count = npl.simulate(
            npl.Decoder(code, npl.models.analytic(channel), size), channel, **limits
        )
        counts = {"frames": count.frames, "frame_errors": count.frame_errors}
        add(f"{name}, list {size}", ebn0_db=ebn0_db, fer=count.fer, **counts)
    add("normal approximation", ebn0_db=ebn0_db, fer=npl.normal_approximation(channel, 128, 64))
experiment.finish()
