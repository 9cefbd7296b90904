import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import oracles
import pytest
import torch
from scipy import stats
from support import ROOT, bits, seeded

import neuralpolar as npl
from neuralpolar.backends.kernels import threads
from neuralpolar.backends.kernels.nodes.dispatch import check_node
from neuralpolar.backends.kernels.nodes.llr import LLRNodes
from neuralpolar.backends.kernels.standalone import noise
from neuralpolar.backends.kernels.vectors.memory import at, load, pointer, store, vectors, workspace
from neuralpolar.devices import using_threads


def test_threefry_gives_its_authors_test_vectors():
    @numba.njit
    def encrypt(a, b, key):
        first, second = noise.threefry(load(pointer(a)), load(pointer(b)), key[0], key[1])
        store(pointer(a), first)
        store(pointer(b), second)
        return a[0], b[0]

    for counter, key, expected in [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ]:
        words = [np.full(16, word, np.uint32).view(np.int32) for word in counter]
        assert tuple(word % 2**32 for word in encrypt(*words, np.array(key))) == expected


def test_bulk_noise_is_white_and_gaussian_into_its_tails():
    x = bits(2**23 + 5)
    z = ((npl.channels.AWGN(4.0)(x, generator=seeded()) - (1 - 2 * x)) / 2).double().numpy()
    edges = np.array([-np.inf, *np.linspace(-4.5, 4.5, 91), np.inf])
    counts = np.histogram(z, edges)[0]
    assert stats.chisquare(counts, len(z) * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3
    for lag in 1, 16, 32, 64, 2048, 2**22:
        for series in z, (z**2 - 1) / 2**0.5:
            assert abs(np.mean(series[lag:] * series[:-lag])) < 4 / (len(z) - lag) ** 0.5


def test_bulk_bits_are_fair_and_independent_whatever_the_threads():
    with using_threads(3):
        found = noise.bits(2**22 - 5, np.array([1, 2]))
    with using_threads(1):
        assert (noise.bits(2**22, np.array([1, 2]))[:-5] == found).all()
    assert np.unique(found).tolist() == [0, 1]
    spectrum = np.fft.rfft(1 - 2.0 * found, 2**22)
    correlations = np.fft.irfft(np.abs(spectrum) ** 2)[1:] / len(found) ** 0.5
    # In standard deviations, of which the largest of two million is near 5.2.
    assert abs(spectrum[0]) / len(found) ** 0.5 < 4
    assert np.abs(np.delete(correlations, 2**21 - 1)).max() < 6


def test_bulk_noise_depends_neither_on_the_threads_nor_on_their_source(monkeypatch):
    def noise_with(count):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        return noise.send(np.zeros(2**20 + 3, np.int8), np.array([1, 2]), 1.0, 1.0)

    alone = noise_with(1)
    assert (noise_with(3) == alone).all()
    monkeypatch.setattr(threads, "_openmp_team", lambda: None)
    assert (noise_with(3) == alone).all()


def test_an_error_in_any_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with pytest.raises(ZeroDivisionError):
        threads.in_threads(lambda share, start, stop: 1 / (share - 2), 30, 1)


@pytest.mark.parametrize("order", ["natural", "bit_reversed"])
def test_bulk_encoding_equals_the_generator_matrix(order):
    code = npl.PolarCode(64, range(5, 64, 2), order, "crc6", frozen_seed=4)
    message, frozen = bits(20_003, code.k), bits(20_003, 64 - code.k, seed=1)
    x = code.encode(message, frozen)
    u = x.numpy() @ oracles.generator_matrix(64, order) % 2
    assert (u[:, code.info_set[: code.k]] == message.numpy()).all()
    assert (np.delete(u, code.info_set, axis=1) == frozen[:, :-6].numpy()).all()
    assert all(map(torch.equal, code.split(x), (message.char(), frozen.char())))
    assert code.encode(message)[-50:].equal(code.encode(message[-50:]))


def test_the_compiled_check_node_is_accurate_at_every_size():
    @numba.njit
    def box_plus(nodes, buffers, pair):
        items = vectors(buffers)
        for i in range(0, pair.shape[1], 16):
            items[0], items[1] = load(at(pointer(pair[0]), i)), load(at(pointer(pair[1]), i))
            check_node(nodes, items, items, at(items, 2), np.intp(1))
            store(at(pointer(pair[0]), i), items[2])
        return buffers

    sizes = np.geomspace(1e-7, 14, 64).astype(np.float32)
    pair = np.stack(np.meshgrid(sizes, np.concatenate([sizes, -sizes]))).reshape(2, -1)
    expected = -2 * np.arctanh(np.tanh(pair.astype(float) / 2).prod(0))
    box_plus(LLRNodes(1, True, 1.0, 1e20, 1e-18, False), workspace(3, np.float32), pair)
    assert pair[0] == pytest.approx(expected, rel=2e-4, abs=0)


PROGRAM = """
import torch, neuralpolar as npl
code, model = npl.PolarCode(32, range(9, 32)), npl.models.LLR("minsum")
y = torch.randn(50, 32, generator=torch.Generator().manual_seed(0))
for size in 4, 40:
    assert npl.Decoder(code, model, size)(y).equal(npl.Decoder(code, model, size, "torch")(y))
from neuralpolar.backends.kernels.walks.decoders import decode_list
print(npl.__file__, len(decode_list.stats.cache_hits))
"""


@pytest.mark.long
def test_a_read_only_install_on_other_processors(tmp_path):
    """A file in place of each cache folder stops even a superuser from writing there."""
    package = tmp_path / "neuralpolar"
    shutil.copytree(ROOT / "neuralpolar", package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "backends" / "kernels" / "walks" / "__pycache__"
    blocked.touch()

    def cache_hits(home, features):
        settings = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
        settings |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
        command = sys.executable, "-c", PROGRAM
        output = subprocess.check_output(
            command, cwd=tmp_path, env=os.environ | settings, text=True
        )
        assert output.startswith(str(package))
        return int(output.split()[-1])

    avx2 = "+avx2" if torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512") else ""
    assert [cache_hits(tmp_path / "home", avx2) for _ in range(2)] == [0, 1]
    assert cache_hits(blocked, "") == 0


def test_xoshiro_follows_its_definition():
    """Against plain integers, in which the state's words change one after another."""

    @numba.njit
    def words(seeds, out):
        own = pointer(seeds)
        state = load(own), load(at(own, 16)), load(at(own, 32)), load(at(own, 48))
        for i in range(len(out)):
            word, state = noise.xoshiro(state)
            store(pointer(out[i]), word)

    def turned(value, by):
        return (value << by | value % 2**32 >> 32 - by) % 2**32

    words(np.repeat(np.int32([1, 2, 3, 4]), 16), out := np.empty((50, 16), np.int32))
    s, expected = [1, 2, 3, 4], []
    for _ in out:
        expected.append((turned(s[0] + s[3], 7) + s[0]) % 2**32)
        shifted = (s[1] << 9) % 2**32
        for target, source in (2, 0), (3, 1), (1, 2), (0, 3):
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, turned(s[3], 11)
    assert out.view(np.uint32)[:, 5].tolist() == expected
    assert expected[:3] == [641, 1573767, 3222811527]  # as its authors' code gives
