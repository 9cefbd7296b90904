"""Train `neural_drift` with default settings on three seeds, and compare it with the exact decoder.

usage: python experiments/learned_deletion.py

Both decoders get the same held-out words, without guard bands. It rewrites learned_deletion.csv.
"""

from pathlib import Path

from figures import write_csv

import neuralpolar as npl
from neuralpolar.channels import Deletion, InsertionDeletion
from neuralpolar.models import analytic

rows = []
for name, channel in ("deletion", Deletion()), ("insertion_deletion", InsertionDeletion()):
    for seed in 0, 1, 2:
        run = npl.train(channel, "neural_drift", seed=seed)
        for n in 32, 128:
            learned, exact = (
                npl.capacity(channel, model=own, n=n, frames=2**18 // n, seed=101).information_rate
                for own in (run.model, analytic(channel))
            )
            rows.append(
                {"channel": name, "seed": seed, "n": n}
                | {"train_seconds": round(run.train_seconds)}
                | {"learned": round(learned, 4), "exact": round(exact, 4)}
                | {"share": round(learned / exact, 4)}
            )
            print(rows[-1], flush=True)
write_csv(Path(__file__).with_suffix(".csv"), rows)
