"""Figure 6b: the time and the errors of decoding on ISI channels, as their memory grows.

N is 1024 and K 770. The learned models train for 200 steps, which is enough on a linear channel.
All but `equalised` share the code that is designed for the learned trellis.
"""

from figures import Experiment

import neuralpolar as npl

experiment = Experiment(__file__, __doc__)
times = experiment.panel("Time", "memory", "ms", ylabel="ms per frame", yscale="log")
errors = experiment.panel("Errors", "memory", "fer", ylabel="frame error rate", yscale="log")
n, k, frames = (16, 12, 16) if experiment.quick else (1024, 770, 600)
for memory in [2] if experiment.quick else [1, 2, 4, 6, 12]:
    channel, limits = npl.channels.ISI(memory), {"max_frames": frames, "min_frame_errors": 50}
    models = {
        kind: experiment.train(channel, kind, steps=200, test_frames=8).model
        for kind in ("neural_trellis", "nsc")
    }
    baseline = {"equalised": npl.Equalising(trellis := models["neural_trellis"])}
    code = npl.design_code(trellis, channel, n, k, frames=frames)
    for row in (
        *npl.compare(channel, baseline, n, k, design_frames=frames, **limits),
        *npl.compare(
            channel, models | ({"sct": "sct"} if memory <= 6 else {}), code=code, **limits
        ),
    ):
        times(row.label, memory=memory, ms=1e3 * row.seconds / row.frames)
        errors(row.label, memory=memory, fer=row.fer, frames=row.frames)
experiment.finish()
