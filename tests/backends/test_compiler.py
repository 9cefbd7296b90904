"""NVRTC, which needs no GPU, the cache of what it makes, and the calls to the driver."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import neuralpolar as npl
from neuralpolar.backends.cuda import compiler
from neuralpolar.backends.cuda.layout import layout_for
from neuralpolar.backends.cuda.reader import reader_variant
from neuralpolar.backends.cuda.sampler import COUNTER, law_of, sampler_variant
from neuralpolar.backends.interface import (
    Policy,
    UnsupportedError,
    code_program,
    decoding_program,
    genie_program,
)
from neuralpolar.channels import AWGN, BSC, ISI, Ising, MANoise, Rayleigh
from neuralpolar.codes.matching import matching_for
from neuralpolar.design.constructions import reed_muller
from neuralpolar.models import LLR, NSC, analytic
from neuralpolar.models.matched import matched

pytest.importorskip("cuda.bindings.nvrtc")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "neuralpolar"


def polar(n=1024, **options):
    return npl.PolarCode(
        n, reed_muller(n)[: n // 2], **{"crc": "crc11" if n > 32 else None} | options
    )


def walk(make, size=1, **options):
    def variant(architecture):
        model, policy = make(), Policy(size)
        program = decoding_program(polar(**options), model, policy)
        return layout_for(program, model.node_spec(), policy, architecture).variant

    return variant


def genie(make):
    program = genie_program(1024, "bit_reversed")
    return lambda own: layout_for(program, make().node_spec(), Policy(), own, True).variant


def sampler(channel, is_coset=True, **options):
    code = polar(**options)
    return lambda _: sampler_variant(code_program(code), code.n, law_of(channel), is_coset)


# Each kind of node, each side of each choice in the layout, and the largest of each size.
VARIANTS = {
    "sc": walk(LLR),
    "sc, natural": walk(lambda: LLR("minsum"), order="natural", crc="crc32"),
    "sc, short": walk(lambda: LLR("minsum8"), n=64, systematic=True),
    "one bit": walk(LLR, n=1),
    "pac": walk(LLR, convolution=0o133, n=128),
    "list 8": walk(lambda: LLR("minsum"), 8),
    "list 256": walk(LLR, 256, n=32),
    "longest": walk(LLR, 256, n=2**16),
    "2 states": walk(lambda: analytic(ISI(1))),
    "2 states, list 256": walk(lambda: analytic(ISI(1)), 256, n=32),
    "3 states": walk(lambda: npl.models.NeuralTrellis(3), 2),
    "8 states": walk(lambda: analytic(ISI(3)), 8),
    "16 states": walk(lambda: analytic(ISI(4)), 32),
    "nsc": walk(NSC),
    "nsc, short": walk(NSC, 2, n=128),
    "nsc, list 256": walk(NSC, 256, n=32),
    "nsc, largest": walk(lambda: NSC(64, 256, 3)),
    "nsc with a logit": walk(lambda: npl.load("awgn-nsc"), 8),
    "nsc with sections": walk(lambda: npl.load("isi6-nsc"), 8),
    "nsc, shortened": walk(
        lambda: matched(npl.load("isi6-nsc"), matching_for(1000, "shorten", "bit_reversed"))
    ),
    "genie": genie(LLR),
    "genie, trellis": genie(lambda: analytic(ISI(2))),
    "nsc genie": genie(NSC),
    "nsc reader": lambda own: reader_variant(NSC(64, 256).reader, 1, own),
    "nsc reader, precise": lambda own: reader_variant(NSC(32, 128, 2, 16).reader, 2, own),
    "awgn": sampler(AWGN()),
    "awgn, longest": sampler(AWGN(), n=2**16),
    "noise with an echo": sampler(MANoise(), False, convolution=0o133),
    "bsc": sampler(BSC(), systematic=True),
    "ising": sampler(Ising()),
    "fading": sampler(Rayleigh()),
    "count": lambda _: COUNTER,
}


@pytest.mark.parametrize(
    ("name", "architecture"),
    [
        pytest.param(name, sm, marks=[] if name in ("sc", "nsc") and sm == 90 else pytest.mark.long)
        for name in VARIANTS
        for sm in (75, 80, 90, 120)
    ],
)
def test_every_variant_compiles(name, architecture):
    if architecture == 75 and name.startswith("nsc"):
        with pytest.raises(UnsupportedError, match=r"tensor cores|needs sm_80"):
            VARIANTS[name](architecture)
    else:
        assert compiler.binary(VARIANTS[name](architecture), architecture).startswith(b"\x7fELF")


def test_an_architecture_that_nvrtc_lacks_is_named():
    with pytest.raises(UnsupportedError, match=r"NVRTC cannot compile count.cu: .*architecture"):
        compiler.binary(COUNTER, 999)


def test_the_cache_is_used_and_mends_itself(cache, monkeypatch):
    with ThreadPoolExecutor(4) as pool:
        first, second, *again = pool.map(lambda own: compiler.binary(COUNTER, own), [80, 90] * 3)
    assert again == [first, second] * 2 and first != second
    older, newer = sorted(cache.iterdir())
    for damaged in b"", older.read_bytes()[:-1], newer.read_bytes():
        older.write_bytes(damaged)
        assert compiler.binary(COUNTER, 80) == first
    monkeypatch.setattr(compiler, "_compiled", None)
    assert compiler.binary(COUNTER, 80) == first


def test_it_works_where_nothing_can_be_written(cache):
    cache.write_text("a file in the folder's place")
    assert compiler.binary(COUNTER, 90)


DRIVEN = """
import contextlib, types, torch
from neuralpolar.backends.cuda.card import card_for
from neuralpolar.backends.cuda.sampler import COUNTER
about = types.SimpleNamespace(major=9, minor=0, multi_processor_count=10, cuda_stream=77)
torch.cuda.get_device_properties = torch.cuda.current_stream = lambda index: about
torch.cuda.device, torch.cuda.synchronize = contextlib.nullcontext, lambda: None
torch.cuda.is_current_stream_capturing = lambda: False
kernel, values = card_for(torch.device("cuda:0")).load(COUNTER), torch.tensor([123])
kernel(1000, 2**40, None, 1.0, values)
"""


@pytest.mark.long
@pytest.mark.skipif(bool(torch.version.cuda), reason="this PyTorch needs the real driver")
def test_the_calls_reach_the_driver_as_its_header_has_them(tmp_path):
    """Through the real cuda-bindings, to a library that prints them."""
    source = Path(__file__).parents[1] / "host_cuda" / "driver.cpp"
    build = ["g++", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", source]
    subprocess.run([*build, "-o", tmp_path / "libcuda.so.1"], check=True)
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "libcuda.so.1")}
    done = subprocess.run(
        [sys.executable, "-c", DRIVEN], env=environment, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == [
        "push 11",
        "load ELF",
        "function count_errors of 22",
        "occupancy of 33 with 128 threads",
        "pop",
        "push 11",
        f"launch 33: 30 1 1 blocks, 128 1 1 threads, stream 77: {2**40} 0 3f800000 [123]",
        "pop",
    ], done.stderr
