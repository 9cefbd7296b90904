"""Figures 3.16 to 3.18 and 3.20 of "Lossless Data Compression with Polar Codes" by Semih Çaycı:
what it costs when the receiver lacks the pmf. As there, rates are in ternary symbols.
"""

import math

import numpy as np
import torch
from figures import Experiment
from scipy import stats
from scipy.optimize import brentq

from neuralpolar.compression import CodeClass, CodedOracle, OracleCode, SymbolSource, quantise_pmf

experiment = Experiment(__file__, __doc__)
quick, generator, TRIT = experiment.quick, torch.Generator().manual_seed(1), math.log2(3)
PMFS, LOW, HIGH = 2 if quick else 1000, 0.2, 0.7


def random_pmfs(count, seed):
    """Uniform on the simplex, given an entropy that is uniform in its range. Sorted by entropy."""
    random = np.random.default_rng(seed)
    pool = random.dirichlet([1, 1, 1], 10**6)
    entropies = -(pool * np.log(pool)).sum(1) / math.log(3)
    order = entropies.argsort()
    return pool[order[entropies[order].searchsorted(np.sort(random.uniform(LOW, HIGH, count)))]]


def spike(entropy):
    """The pmf of this entropy whose two lesser probabilities are equal."""
    rest = brentq(lambda p: stats.entropy([1 - 2 * p, p, p], base=3) - entropy, 0, 1 / 3)
    return np.array([1 - 2 * rest, rest, rest])


def class_of_means(pmfs, n, count):
    """Definition 1 without spikes: a set for the mean sorted pmf in each band of entropy."""
    sources = [SymbolSource.memoryless(band.mean(0)) for band in np.split(np.sort(pmfs), count)]
    info_sets = [OracleCode.design(source, n).info_set for source in sources]
    return CodeClass(3, n, info_sets, [source.entropy for source in sources])


def with_class(codes, best=False):
    """A scheme maps a pmf, its quantised form and some blocks to the mean bits in a block.

    This one takes the set that `choose` names, or with `best` the shortest for each block.
    """

    def bits(pmf, sent, x):
        lengths = codes.lengths(sent, x)
        chosen = lengths.amin(1) if best else lengths[:, codes.choose(pmf)]
        return chosen.mean() + math.log2(len(codes.info_sets))

    return bits


def entropy_coded(pmf, sent, x):
    code = CodedOracle(SymbolSource.memoryless(sent), x.shape[1])
    return 8 * len(code.compress(x.ravel())) / len(x)


def measure(add, name, scheme, pmfs, n, beta=3, frames=4):
    """Add a row for each 25 pmfs of like entropy. Schemes see the same blocks of the same pmfs."""
    points = []
    generator.manual_seed(1)
    for pmf in pmfs:
        source, sent = SymbolSource.memoryless(pmf), quantise_pmf(pmf, beta)
        x, _ = source.sample(frames, n, generator)
        # A sample's own information has the entropy as its mean, and takes out most of the noise.
        excess = (float(scheme(pmf, sent.pmf, x)) + sent.bits) / n + np.log2(pmf)[x].mean()
        points.append((source.entropy / TRIT, excess / TRIT))
    for band in np.split(np.array(sorted(points)), max(len(points) // 25, 1)):
        entropy, back_off = band.mean(0).tolist()
        add(name, entropy=entropy, back_off=back_off, worst=band[:, 1].max().item())
    print(f"  {name}: {np.mean(points, 0)[1]:.4f}", flush=True)


def panel(figure, stages, count):
    print(title := f"{figure}: N = 2^{stages}, C = {count}")
    add = experiment.panel(title, "entropy", "back_off", ylabel="rate less entropy", ylim=(0, 0.2))
    return add, 16 if quick else 2**stages


uniform = random_pmfs(PMFS, seed=1)
spiky = [spike(own) for own in np.random.default_rng(1).uniform(LOW, HIGH, PMFS)]
for figure, stages, count in ("3.16", 12, 8), ("3.17", 12, 16), ("3.18", 14, 8):
    add, n = panel(figure, stages, count)
    others = random_pmfs(count if quick else 500 * count, seed=2)
    spikes = CodeClass.design(3, n, count, LOW * TRIT, HIGH * TRIT)
    schemes = {
        "dominated spike": with_class(CodeClass.design(3, n, count, LOW * TRIT, TRIT, "dominated")),
        "nearest spike": with_class(spikes),
        "best spike": with_class(spikes, best=True),
        "best mean pmf": with_class(class_of_means(others, n, count), best=True),
        "best fitted set": with_class(spikes.fitted(others), best=True),
    }
    for name, scheme in schemes.items():
        measure(add, name, scheme, uniform, n)
    measure(add, "nearest spike, spike sources", with_class(spikes), spiky, n)
    if figure == "3.18":
        measure(add, "CodedOracle", entropy_coded, uniform, n, frames=16)

add, n = panel("3.20", 12, 16)
region = 0.05 + 0.85 * np.random.default_rng(1).dirichlet([1, 1, 1], PMFS)
spikes = CodeClass.design(3, n, 16, SymbolSource.memoryless([0.9, 0.05, 0.05]).entropy)
measure(add, "nearest spike", with_class(spikes), region, n, beta=6)
experiment.finish()
