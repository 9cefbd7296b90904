"""Figures 8 and 9 of "Stronger Polarization for the Deletion Channel" by Arava and Tal.

Every code has K = N / 2 and xi = 0.1, and is designed at p = 0.1 from 2,000 blocks.
"""

from figures import Experiment

experiment = Experiment(__file__, __doc__)
quick = experiment.quick
FRAMES = 8 if quick else 4000
PROBABILITIES = [0.1] if quick else [0.01, 0.02, 0.04, 0.06, 0.08, 0.1]
AXES = {"xlabel": "deletion probability", "ylabel": "frame error rate", "yscale": "log"}


def design(n, n0, *overrides):
    n, n0 = (n // 8, n0 - 2) if quick else (n, n0)
    keys = f"code.n={n}", f"code.k={n // 2}", f"code.guard_n0={n0}", "code.guard_xi=0.1"
    frames = f"code.design_frames={FRAMES // 2}"
    out = experiment.run("design", "channel=deletion", "channel.p=0.1", *keys, frames, *overrides)
    return out / "code.json"


def measure(add, curve, code, *overrides):
    """One code and one seed give every decoder the same received words."""
    limits = f"max_frames={FRAMES}", f"min_frame_errors={FRAMES}"
    channel = "channel=deletion", f"channel.p={PROBABILITIES}"
    for row in experiment.results(*channel, f"code.path={code}", *limits, *overrides):
        add(curve, **{key: row[key] for key in ("p", "length", "frames", "frame_errors", "fer")})


add, code = experiment.panel("Figure 8: N = 128, n0 = 4", "p", "fer", **AXES), design(128, 4)
measure(add, "segmented", code, "decoders=[segmented]")
measure(add, "segmented, own code", design(128, 4, "decoder=segmented"), "decoders=[segmented]")
measure(add, "whole word", code, "decoders=[sct]")
code = design(128, 4, "code.crc=crc6")
measure(add, "whole word, list 8, CRC-6", code, "decoders=[sct]", "list_size=8")

for n in 128, 256:
    add = experiment.panel(f"Figure 9: N = {n}", "p", "fer", **AXES)
    for n0 in 3, 4, 5:
        measure(add, f"n0 = {n0}", design(n, n0), "decoders=[sct]")
experiment.finish()
