"""Figures 2.7 and 3.11 to 3.13 of "Lossless Data Compression with Polar Codes" by Semih Çaycı.
As there, a ternary source's rates are in ternary symbols.
"""

import math

import torch
from figures import Experiment

from neuralpolar.compression import CodedOracle, OracleCode, SymbolSource, SyndromeCode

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
experiment.finish()
