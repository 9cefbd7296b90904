"""Figures 2.7, 3.11 to 3.13 and 3.16 to 3.18 of "Lossless Data Compression with Polar Codes" by
Semih Çaycı. As there, a ternary source's rates are in ternary symbols.
"""

import math

import numpy as np
import torch
from figures import Experiment

from neuralpolar.compression import (
    CodeClass,
    CodedOracle,
    OracleCode,
    SymbolSource,
    SyndromeCode,
    quantise_pmf,
)

experiment = Experiment(__file__, __doc__)
quick, generator, TRIT = experiment.quick, torch.Generator().manual_seed(1), math.log2(3)
LENGTHS = [16] if quick else [2**stages for stages in range(8, 16)]
SYMBOLS = 64 if quick else 2**21
BY_LENGTH = {"xlabel": "N", "xscale": "log"}
PMFS = {"p1": [0.1, 0.275, 0.625], "p2": [0.07, 0.09, 0.84], "p3": [0.9214, 0.0393, 0.0393]}


def oracle_bits(code, x, side=None):
    """The mean length of a symbol."""
    return code.compress(x, side).bits.mean().item() / code.n


add = experiment.panel("2.7: fixed length, N = 1024", "rate", "fer", ylabel="FER", yscale="log")
source, n = SymbolSource.memoryless([0.84, 0.09, 0.07]), 16 if quick else 1024
x, _ = source.sample(4 if quick else 2000, n, generator)
for rate in [0.6] if quick else [0.54, 0.56, 0.58, 0.6, 0.62, 0.64]:
    info_set = SyndromeCode.design(source, n, round(rate * n)).info_set
    for size in 1, 2, 4, 8, 32:
        code = SyndromeCode(source, n, info_set, size)
        fer = (code.decompress(code.compress(x)) != x).any(1).double().mean().item()
        add(f"L = {size}", n=n, rate=code.rate / TRIT, fer=fer)

add, codes = experiment.panel("3.11: oracle, SC", "n", "rate", ylim=(-0.15, 0.9), **BY_LENGTH), {}
for name, pmf in PMFS.items():
    source = SymbolSource.memoryless(pmf)
    for n in LENGTHS:
        codes[name, n] = code = OracleCode.design(source, n, masses=20)
        x, _ = source.sample(SYMBOLS // n, n, generator)
        add(name, n=n, rate=oracle_bits(code, x) / TRIT)
        add(f"entropy of {name}", n=n, rate=source.entropy / TRIT)

add = experiment.panel("3.12: oracle with lists, p2", "n", "rate", **BY_LENGTH)
for n in LENGTHS[:5]:
    plain = codes["p2", n]
    x, _ = plain.source.sample(SYMBOLS // (4 * n), n, generator)
    for size in 1, 2, 4, 8, 32:
        code = OracleCode(plain.source, n, plain.info_set, size)
        add(f"L = {size}", n=n, rate=oracle_bits(code, x) / TRIT)

add = experiment.panel("3.13: 6-ary source", "n", "rate", ylabel="bits a symbol", **BY_LENGTH)
source = SymbolSource.memoryless([0.0077, 0.7476, 0.0675, 0.0623, 0.0924, 0.0225])
high, low = source.levels()
for n in LENGTHS:
    z, _ = source.sample(SYMBOLS // n, n, generator)
    first = oracle_bits(OracleCode.design(high, n, masses=20), z // 3)
    second = oracle_bits(OracleCode.design(low, n, masses=20), z % 3, z // 3)
    add("two levels", n=n, rate=first + second)
    add("entropy-coded", n=n, rate=8 * len(CodedOracle(source, n).compress(z.ravel())) / z.numel())
    add("entropy", n=n, rate=source.entropy)


def random_pmfs(count, seed):
    """Uniform on the simplex, given an entropy that is uniform in [0.2, 0.7]."""
    random = np.random.default_rng(seed)
    pool = random.dirichlet([1, 1, 1], 10**6)
    entropies = -(pool * np.log(pool)).sum(1) / math.log(3)
    order = entropies.argsort()
    return pool[order[entropies[order].searchsorted(np.sort(random.uniform(0.2, 0.7, count)))]]


for figure, stages, count in ("3.16", 12, 8), ("3.17", 12, 16), ("3.18", 14, 8):
    title = f"{figure}: N = 2^{stages}, C = {count}"
    add = experiment.panel(title, "entropy", "back_off", ylabel="rate less entropy")
    n, back_offs = 16 if quick else 2**stages, {}
    classes = {
        "nearest": CodeClass.design(3, n, count, 0.2 * TRIT, 0.7 * TRIT),
        "dominated": CodeClass.design(3, n, count, 0.2 * TRIT, TRIT, "dominated"),
    }
    fitted = classes["nearest"].fitted(random_pmfs(2 if quick else 500 * count, seed=2))
    for pmf in random_pmfs(2 if quick else 1000, seed=1):
        source, sent = SymbolSource.memoryless(pmf), quantise_pmf(pmf, beta=3)
        x, _ = source.sample(16 if figure == "3.18" else 4, n, generator)
        lengths = {name: codes.lengths(sent.pmf, x[:4]) for name, codes in classes.items()}
        bits = {name: own[:, classes[name].choose(pmf)] for name, own in lengths.items()}
        bits["shortest"] = lengths["nearest"].amin(1)
        bits["shortest, fitted sets"] = fitted.lengths(sent.pmf, x[:4]).amin(1)
        # A sample's own information has the entropy as its mean, and takes out most of the noise.
        excess = {
            name: (own.mean().item() + math.log2(count)) / n + np.log2(pmf)[x[:4]].mean()
            for name, own in bits.items()
        }
        if figure == "3.18":
            data = CodedOracle(SymbolSource.memoryless(sent.pmf), n).compress(x.ravel())
            excess["entropy-coded"] = 8 * len(data) / x.numel() + np.log2(pmf)[x].mean()
        for name, own in excess.items():
            back_offs.setdefault(name, []).append(float(own + sent.bits / n) / TRIT)
            add(name, entropy=source.entropy / TRIT, back_off=back_offs[name][-1])
    print(title, {name: round(np.mean(values).item(), 4) for name, values in back_offs.items()})
experiment.finish()
