"""Which back end runs, and what is said when the first choice cannot."""

import copy
import logging
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from host_cuda import HostCard, as_a_gpu
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.backends import choice
from neuralpolar.backends.cuda import compiler
from neuralpolar.backends.cuda.card import Kernel
from neuralpolar.channels import AWGN, ISI, Ising
from neuralpolar.models import LLR, NSC, analytic

CODE = npl.PolarCode(32, [7, 11, 13, 14, 15, 19, *range(21, 32)], crc="crc6", frozen_seed=1)
Y = torch.randn(20, 32, generator=seeded())
MARKOV = npl.InputProcess.markov(0.3)


class Contrary(LLR):
    def soft_decision(self, embedding):
        return -embedding


@pytest.fixture
def said(caplog):
    choice._tell_once.cache_clear()
    caplog.set_level(logging.WARNING, "neuralpolar")
    return caplog


@pytest.mark.parametrize(
    ("decoder", "architecture", "reason"),
    [
        (lambda: (CODE, Contrary()), 90, "arithmetic of Contrary"),
        (lambda: (CODE, LLR(), 257), 90, "lists of more than 256"),
        (lambda: (CODE, LLR("minsum8"), 2), 90, "lists in 8-bit"),
        (lambda: (CODE, analytic(ISI(5))), 90, "16 states"),
        (lambda: (CODE, NSC(65, 8)), 90, "embedding of up to 64"),
        (lambda: (CODE, NSC(4, 8)), 75, "sm_75; nsc needs sm_80"),
        (lambda: (npl.ShapedCode(32, [31], MARKOV), analytic(ISI(1), MARKOV)), 90, "shaped codes"),
        (
            lambda: (npl.PolarCode(32, [31], wrapping=npl.Splitting(8, "kernel")), LLR()),
            90,
            "sparse",
        ),
    ],
)
def test_auto_falls_back_with_one_line_and_a_named_one_refuses(said, decoder, architecture, reason):
    arguments = decoder()
    expected = npl.Decoder(*arguments, backend="torch")(Y)
    with as_a_gpu(card=HostCard(architecture)) as card:
        for _ in range(2):
            decoder = npl.Decoder(*arguments)
            assert decoder(Y).equal(expected) and decoder.backends_used == {"torch"}
        with pytest.raises(npl.InputError, match=f"backend=cuda cannot be used: .*{reason}"):
            npl.Decoder(*arguments, backend="cuda")(Y)
    (line,) = said.messages
    assert reason in line and not card.launched


def test_numba_never_falls_back_either(said):
    with pytest.raises(npl.InputError, match="backend=numba cannot be used: Contrary has"):
        npl.Decoder(CODE, Contrary(), backend="numba")(Y)
    with pytest.raises(npl.InputError, match="runs on the device cpu, but this model is on meta"):
        npl.Decoder(CODE, NSC(), backend="numba").to("meta")(Y)
    npl.Decoder(CODE, Contrary())(Y)
    assert not said.messages  # on the CPU, the tensor path is no surprise


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused_before_any_work(cli):
    run = cli("compare backend=cuda out=a")
    assert run.status == 1 and "PyTorch finds none" in run.err


def test_an_old_card_or_a_missing_compiler_gives_one_line(said, monkeypatch):
    class Uncompiled(HostCard):
        def load(self, variant):
            return compiler.binary(variant, self.architecture)

    monkeypatch.setitem(sys.modules, "cuda.bindings.nvrtc", None)
    with as_a_gpu(card=Uncompiled()):
        row = npl.simulate(npl.Decoder(CODE, analytic(AWGN())), AWGN(), max_frames=100)
    assert row.backend == "torch"
    assert said.messages == ["taking the tensor path: the package cuda-bindings is not installed"]
    with pytest.raises(choice.UnsupportedError, match="sm_70; the kernels need sm_75"):
        HostCard(70)


class Faulty(HostCard):
    """Its compiler gets one line wrong."""

    def __init__(self, right, wrong):
        super().__init__()
        self.change = right, wrong

    def load(self, variant):
        changed = copy.copy(variant)
        vars(changed)["text"] = variant.text.replace(*self.change)
        return super().load(changed)


@pytest.mark.parametrize(
    ("model", "size", "right", "wrong", "backend"),
    [
        ("llr", 1, "-left * right", "left * right", "torch"),
        ("llr", 4, "candidate >= GROUP", "false", "torch"),
        ("sct", 1, "(i / ROWS) ^ swap", "i / ROWS", "torch"),
        ("ising-nsc", 1, "eighth % 2 * 2 + row % 2", "eighth % 2 + row % 2 * 2", "torch"),
        ("ising-trellis", 1, "number % SPAN - WINDOW", "WINDOW - number % SPAN", "cuda"),
    ],
)
def test_a_kernel_that_disagrees_is_not_used(model, size, right, wrong, backend):
    models = {"llr": LLR, "sct": lambda: analytic(ISI(1))}
    model = models[model]() if model in models else npl.load(model)
    expected = npl.Decoder(CODE, model, size, "torch")(Y)
    with (
        as_a_gpu(card=Faulty(right, wrong)),
        pytest.warns(RuntimeWarning, match="disagrees") as all_,
    ):
        for decoder in (npl.Decoder(CODE, model, size) for _ in range(2)):
            assert decoder(Y).equal(expected) and decoder.backends_used == {backend}
    assert len(all_) == 1


def test_a_kernel_that_does_nothing_is_not_used():
    class Idle(HostCard):
        def load(self, variant):
            return Kernel(lambda *_: None, 1)

    with as_a_gpu(card=Idle()), pytest.warns(RuntimeWarning, match="disagrees"):
        row = npl.simulate(npl.Decoder(CODE, analytic(AWGN())), AWGN(), max_frames=2000)
    assert row.backend == "torch" and 0.005 < row.fer < 0.1


def test_a_call_is_one_launch_and_follows_the_weights():
    model, y = npl.load("ising-nsc"), Ising()(CODE.encode(bits(5, CODE.k)), seeded())
    with as_a_gpu() as card:
        before = (decoder := npl.Decoder(CODE, model))(y)
        for twin in copy.deepcopy(decoder), pickle.loads(pickle.dumps(decoder)):
            card.launched.clear()
            assert twin(y).equal(before) and card.launched == ["reader.cu", "walk.cu"]
        model.decision.layers[-1].bias.data += 1000
        assert decoder(y).all()


def test_each_row_names_its_back_end(cli):
    line = "compare checkpoint=ising-nsc code.n=32 code.k=8 code.design_frames=64 max_frames=32"
    with as_a_gpu() as card:
        run = cli(f"{line} device=cpu out=a")
    assert [row["backend"] for row in run.result("a")["results"]] == ["cuda"] * 3
    assert set(card.launched) == {"sampler.cu", "reader.cu", "sc.cu", "walk.cu", "count.cu"}
    assert "cuda" in run.out and ",backend" in Path("a/results.csv").read_text()
    same = {"n": 16, "max_frames": 200, "design_frames": 500, "device": "cpu"}
    first, second = (
        npl.compare(AWGN(), backend=own, shard=shard, shards=2, **same)[0]
        for shard, own in enumerate(["auto", "torch"])
    )
    assert [row.backend for row in (first, second, first + second)] == [
        "numba",
        "torch",
        "numba+torch",
    ]


def test_the_tensor_path_takes_no_kernel():
    program = """
import sys, torch, neuralpolar as npl
from neuralpolar.channels import ISI, Deletion
y = torch.randn(4, 32)
for name in "isi6-trellis", "isi6-nsc":
    for code in npl.PolarCode(32, [30, 31]), npl.NRCode(12, 32):
        decoder = npl.Decoder(code, npl.load(name), 2, "torch")
        decoder(y), decoder.soft(y)
npl.Decoder(npl.PolarCode(32, [31]), npl.Equalising(npl.models.analytic(ISI())), 1, "torch")(y)
deletions = npl.models.analytic(Deletion(0.1), tolerance=1e-3)
npl.Decoder(npl.PolarCode(32, [31]), deletions, 1, "torch")((torch.randn(2000, 29) > 0).float())
assert "numba" not in sys.modules and "neuralpolar.backends.cuda" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
