"""Rates and error rates on measured nanopore reads, against the number of reads.

usage: python experiments/strands.py [--quick]

It needs Centers.txt and Clusters.txt of the clustered nanopore reads data set by Srinivasavaradhan,
Gopi, Pfister and Yekhanin, in the folder that NANOPORE names. --quick simulates them.
"""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from figures import Experiment
from scipy.optimize import minimize

import neuralpolar as npl
from neuralpolar.channels import InsertionDeletion
from neuralpolar.models import analytic

experiment = Experiment(__file__, __doc__)
generator = torch.Generator().manual_seed(0)


def bits_of(strands):
    letters = torch.tensor([["ACGT".index(letter) for letter in strand] for strand in strands])
    return torch.stack([letters // 2, letters % 2], 2).flatten(1)


def simulated(strands):
    y = InsertionDeletion(0.02, 0.02, 0.02, 2, 16)(bits_of(strands), generator).long().tolist()
    return [["".join("ACGT"[i] for i in read if i >= 0) for read in reads] for reads in y]


def uniform(count, n):
    return npl.Reads.spell(torch.randint(2, (count, n), generator=generator))


def rate(model, reads):
    measured = npl.capacity(reads, model=model, progress=False)
    return {"rate": 2 * measured.information_rate, "se": 2 * measured.information_rate_se}


def three_parameters(count):
    """The three rates that do best with this many reads, on the strands before the test part."""
    seen = round(0.8 * len(strands))
    reads = npl.Reads(strands[:seen], clusters[:seen], count, (0.01, 0.01, 0.98))

    def model(logs):
        return analytic(InsertionDeletion(*np.exp(logs).clip(max=0.5), 2))

    start = np.log(0.02) + np.r_[np.zeros((1, 3)), 0.7 * np.eye(3)]
    options = {"maxfev": 4 if experiment.quick else 30, "initial_simplex": start}
    best = minimize(
        lambda logs: -rate(model(logs), reads)["rate"], start[0], (), "Nelder-Mead", options=options
    )
    return model(best.x)


if experiment.quick:
    strands = uniform(150, 16)
    clusters, counts = simulated(strands), [1, 2]
else:
    folder = Path(os.environ["NANOPORE"])
    strands, counts = (folder / "Centers.txt").read_text().split(), [1, 2, 3, 4, 6, 10]
    parts = (folder / "Clusters.txt").read_text().replace("=", " = ").split("=")
    clusters = [part.split() for part in parts if part.split()]

n, four = 2 * len(strands[0]), npl.Reads(strands, clusters)
run = experiment.train(four, "neural_drift")
print(run)
sizes = {"k = 176": round(0.8 * n), "k = 198": round(0.9 * n)}
frames = 64 if experiment.quick else None
codes = {name: npl.design_code(run.model, four, n, k, frames=frames) for name, k in sizes.items()}

# Each read alone, by the same decoder. The message that most reads give wins.
first = round(0.8 * len(strands))
message, frozen = codes["k = 176"].split(bits_of(strands[first:]))
alone = npl.Decoder(codes["k = 176"], run.model, 8)
votes = [
    alone([reads[place : place + 1] for reads in clusters[first:]], frozen).tolist()
    for place in range(counts[-1])
]

add_rate = experiment.panel("Information rate", "reads", "rate", ylabel="bits a base")
add_fer = experiment.panel("Errors with list 8", "reads", "fer", ylabel="FER", yscale="log")
for count in counts:
    reads = npl.Reads(strands, clusters, count)
    add_rate("neural_drift", reads=count, **rate(run.model, reads))
    add_rate("three parameters", reads=count, **rate(three_parameters(count), reads))
    for name, code in codes.items():
        errors = npl.simulate(npl.Decoder(code, run.model, 8), reads, min_frame_errors=10**6)
        add_fer(name, reads=count, fer=errors.fer, frames=errors.frames)
    wrong = [
        Counter(tuple(own[row]) for own in votes[: min(count, len(cluster))]).most_common(1)[0][0]
        != tuple(message[row].tolist())
        for row, cluster in enumerate(clusters[first:])
    ]
    add_fer(
        "k = 176, vote of single reads", reads=count, fer=float(np.mean(wrong)), frames=len(wrong)
    )

# With simulated reads, these strands can help a model only if it learns them.
add_control = experiment.panel(
    "Simulated reads of the strands", "reads", "rate", ylabel="bits a base"
)
measured = simulated(strands)
for name, own in ("these strands", strands), ("uniform strands", uniform(len(strands), n)):
    model = experiment.train(npl.Reads(own, simulated(own)), "neural_drift").model
    for count in counts[:4]:
        add_control(
            f"trained on {name}", reads=count, **rate(model, npl.Reads(strands, measured, count))
        )
experiment.finish()
