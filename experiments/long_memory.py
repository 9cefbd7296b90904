"""Both learned models with default settings, on channels whose memory is long.

usage: python experiments/long_memory.py

It takes about a quarter of an hour on two cores, and rewrites long_memory.csv.
"""

from pathlib import Path

import torch
from figures import in_parallel, write_csv

import neuralpolar as npl
from neuralpolar.channels import ISI


def saturating(x, generator):
    """ISI with m = 6 through an amplifier, which least squares cannot describe."""
    clean = ISI(6, 1e-6)(x, generator)
    noise = torch.randn(x.shape, generator=generator, device=x.device)
    return 2.5 * torch.tanh(clean / 2.5) + 0.5 * noise


CHANNELS = {
    "peaked": ISI(taps=[0.3, 0.6, 0.8, 1, 0.8, 0.6, 0.3]),
    "echo": ISI(taps=[0.8, 0, 0, 0, 0, 0, 0.8]),
    "irregular": ISI(taps=[0.3, -0.5, 0.6, 0.4, -0.2, 0.5, 0.4]),
    "memory_12": ISI(12),
    "saturating": saturating,
}


class EightStates(npl.models.NeuralTrellis):
    """The baseline: each bit is regressed on 49 outputs and the three bits before it."""

    def __init__(self, channel):
        super().__init__(8)
        generator = torch.Generator().manual_seed(1)
        x = torch.randint(2, (200, 1024), generator=generator)
        y, levels = channel(x, generator), (1 - 2 * x).double()
        bits = levels[:, 21:-24].unfold(1, 4, 1)
        rows = torch.cat([y.double().unfold(1, 49, 1), bits[..., :3]], 2).flatten(0, 1)
        wanted = bits[..., 3].flatten()
        self.taps = torch.linalg.solve(rows.T @ rows, rows.T @ wanted)
        self.noise = (wanted - rows @ self.taps).var()

    def log_sections(self, y, dtype):
        edges = torch.arange(16)
        levels = 1 - 2 * (edges[:, None] >> torch.arange(3, -1, -1) & 1).double()
        centres = torch.nn.functional.pad(y.double(), (24, 24)).unfold(1, 49, 1) @ self.taps[:49]
        residuals = levels[:, 3] - levels[:, :3] @ self.taps[49:] - centres[..., None]
        sections = residuals.new_full((*y.shape, 2, 8, 8), -1e4)
        sections[..., edges % 2, edges // 2, edges % 8] = residuals.square() / (-2 * self.noise)
        return sections.to(dtype)


def measure(name, kind):
    channel, row = CHANNELS[name], {"channel": name, "model": kind}
    if kind == "exact":
        found = npl.capacity(channel, "exact", progress=False)
    elif kind == "least squares, 8 states":
        found = npl.capacity(channel, model=EightStates(channel), progress=False)
    else:
        found = npl.train(channel, kind, progress=False)
        start = found.model.shortener
        row["states"] = start.states if start else found.model.options.get("states")
        row["train_seconds"] = round(found.train_seconds)
    row |= {"rate": f"{found.information_rate:.4f}", "error": f"{found.information_rate_se:.4f}"}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    kinds = "nsc", "neural_trellis", "least squares, 8 states", "exact"
    unknown = {("memory_12", "exact"), ("saturating", "exact")}
    cases = [(name, kind) for kind in kinds for name in CHANNELS if (name, kind) not in unknown]
    write_csv(Path(__file__).with_suffix(".csv"), in_parallel(measure, cases))
