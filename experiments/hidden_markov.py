"""The scheme of "Algorithmic Polarization for Hidden Markov Models" by Guruswami, Nakkiran and
Sudan on the Gilbert-Elliott source, beside the exact trellis and the zero-error scheme.

Fixed-length codes are designed for a failure rate of 0.1. The column code is run as a channel code:
it fails on just the noise that it would fail to decompress.
"""

import torch
from figures import Experiment

import neuralpolar as npl
from neuralpolar.compression import (
    CodedOracle,
    ColumnCode,
    OracleCode,
    SymbolSource,
    SyndromeCode,
    learn_source,
)

experiment = Experiment(__file__, __doc__)
quick, generator = experiment.quick, torch.Generator().manual_seed(1)
source, TARGET = SymbolSource.gilbert_elliott(), 0.1
BY_LENGTH = {"xlabel": "symbols", "xscale": "log"}
rates = experiment.panel("fixed length", "n", "rate", ylim=(0.2, 0.9), **BY_LENGTH)
failures = experiment.panel("its failures", "n", "fer", ylabel="FER", ylim=(0, 0.3), **BY_LENGTH)
zero_error = experiment.panel("no errors", "n", "rate", ylim=(0.2, 0.38), **BY_LENGTH)


def add(curve, code, trial):
    """`trial` takes noise ``[frames, n]`` and tells which frames failed."""
    frames, step = (2 if quick else min(1000, 2**26 // code.n)), max(1, 2**24 // code.n)
    batches = (min(step, frames - first) for first in range(0, frames, step))
    noises = (torch.cat([noise(code.n) for _ in range(size)]) for size in batches)
    errors = sum(int(trial(code, z).sum()) for z in noises)
    rates(curve, n=code.n, rate=code.rate)
    failures(curve, n=code.n, frames=frames, fer=errors / frames)


def noise(n):
    return source.sample(1, n, generator)[0].byte()


def across_the_channel(code, z):
    message = torch.randint(2, (len(z), code.message_length), generator=generator, dtype=z.dtype)
    return (code.decode(code.encode(message).byte() ^ z) != message).any(1)


def there_and_back(code, z):
    return (code.decompress(code.compress(z)) != z).any(1)


STAGES = [6] if quick else [10, 12, 14, 16, 18, 20]
for stages in STAGES:
    code = ColumnCode.design(source, 2 ** (stages // 2), 2 ** (stages // 2), target_fer=TARGET)
    add("columns, square", code, across_the_channel)
for stages in STAGES:
    code = ColumnCode.design(source, 2 ** (stages - 5), 32, target_fer=TARGET)
    add("32 columns", code, across_the_channel)
kernel = npl.Kernel([[1, 0, 0], [1, 0, 1], [1, 1, 1]])
for stages in [1] if quick else [3, 5, 7]:
    code = ColumnCode.design(source, 3**stages, 32, kernel, target_fer=TARGET)
    add("32 columns, 3 x 3 kernel", code, across_the_channel)
for stages in STAGES[:4]:
    n = 2**stages
    add("exact trellis", SyndromeCode.design(source, n, target_fer=TARGET), there_and_back)

learned = learn_source(noise(2**20), steps=2 if quick else 400)
z = noise(2**8 if quick else 2**23)[0]
for stages in STAGES[:4]:
    n = 2**stages
    for name, law in ("known", source), ("learned", learned):
        words = OracleCode.design(law, n).compress(z[: 2**21].view(-1, n))
        zero_error(f"oracle, {name}", n=n, rate=words.bits.mean().item() / n)
        data = CodedOracle(law, n).compress(z)
        zero_error(f"entropy-coded, {name}", n=n, rate=8 * len(data) / len(z))
for panel, last in (rates, STAGES[-1]), (zero_error, STAGES[:4][-1]):
    for stages in STAGES[0], last:
        panel("entropy rate", n=2**stages, rate=0.2145)
        panel("entropy without memory", n=2**stages, rate=0.2668)
experiment.finish()
