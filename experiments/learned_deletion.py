"""Train `neural_drift` with default settings on three seeds, and compare it with the exact decoder.

usage: python experiments/learned_deletion.py

Both decoders get the same held-out words, without guard bands. It rewrites learned_deletion.csv.
"""

from pathlib import Path

import torch
from learned_rates import SEEDS, train

from neuralpolar.channels import Deletion, InsertionDeletion
from neuralpolar.channels.sources import Simulation
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.files import write_csv
from neuralpolar.models import analytic

rows = []
for name in "deletion", "insertion_deletion":
    for seed in SEEDS:
        model = train("model=neural_drift", f"channel={name}", f"seed={seed}")
        settings = {k: v for k, v in model.provenance["channel"].items() if k != "_target_"}
        channel = (Deletion if name == "deletion" else InsertionDeletion)(**settings)
        for n in 32, 128:
            learned, exact = (
                information_rate(
                    own, Simulation(channel), n, 2**18 // n, torch.Generator().manual_seed(101)
                ).value
                for own in (model, analytic(channel))
            )
            rows.append(
                {"channel": name, "seed": seed, "n": n}
                | {"train_seconds": round(model.provenance["train_seconds"])}
                | {"learned": round(learned, 4), "exact": round(exact, 4)}
                | {"share": round(learned / exact, 4)}
            )
            print(rows[-1], flush=True)
write_csv(Path(__file__).with_suffix(".csv"), rows)
