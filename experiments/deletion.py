"""Figures 8 and 9 of "Stronger Polarization for the Deletion Channel" by Arava and Tal.

Every code has K = N / 2 and xi = 0.1, and is designed at p = 0.1 from 2,000 blocks.
"""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
quick = experiment.quick
FRAMES = 8 if quick else 4000
PROBABILITIES = [0.1] if quick else [0.01, 0.02, 0.04, 0.06, 0.08, 0.1]
DESIGNED_FOR = npl.channels.Deletion(0.1)
AXES = {"xlabel": "deletion probability", "ylabel": "frame error rate", "yscale": "log"}


def design(n, n0, model=None, **options):
    n, n0 = (n // 8, n0 - 2) if quick else (n, n0)
    options |= {"wrapping": npl.GuardBands(n0, 0.1), "frames": FRAMES // 2, "seed": 0}
    model = model or npl.models.analytic(DESIGNED_FOR, tolerance=1e-5)
    return npl.design_code(model, DESIGNED_FOR, n, n // 2, **options)


def measure(add, curve, code, decoder, **options):
    """One code and one seed give every decoder the same received words."""
    channels = [npl.channels.Deletion(p) for p in PROBABILITIES]
    options |= {"max_frames": FRAMES, "min_frame_errors": FRAMES}
    for row in npl.compare(channels, decoder, code=code, **options):
        counts = {"frames": row.frames, "frame_errors": row.frame_errors, "fer": row.fer}
        add(curve, p=row.channel["p"], length=code.length, **counts)


add, code = experiment.panel("Figure 8: N = 128, n0 = 4", "p", "fer", **AXES), design(128, 4)
measure(add, "segmented", code, "segmented")
measure(add, "segmented, own code", design(128, 4, npl.models.Segmented(DESIGNED_FOR)), "segmented")
measure(add, "whole word", code, "sct")
measure(add, "whole word, list 8, CRC-6", design(128, 4, crc="crc6"), "sct", list_size=8)

for n in 128, 256:
    add = experiment.panel(f"Figure 9: N = {n}", "p", "fer", **AXES)
    for n0 in 3, 4, 5:
        measure(add, f"n0 = {n0}", design(n, n0), "sct")
experiment.finish()
