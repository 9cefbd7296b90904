"""Exported files against our own decoders, on frames that the export has not seen."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar import channels
from neuralpolar.models import LLR, analytic

onnx, onnxruntime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
pytestmark = pytest.mark.skipif(torch.__version__ < "2.9", reason="an older exporter")

ELSEWHERE = """
import sys, numpy as np, onnxruntime
session, y = onnxruntime.InferenceSession("a.onnx"), np.load("y.npy")
found = [session.run(["message", "passed"], {"y": own}) for own in (y[:1], y[1:])]
np.savez("found.npz", *map(np.concatenate, zip(*found)))
assert "torch" not in sys.modules
"""
AWGN, ISING = channels.AWGN(1.0), channels.Ising()


def small(**options):
    return npl.PolarCode(16, [7, 9, 10, 11, 12, 13, 14, 15], **options)


def received(decoder, channel, frames=600):
    y = channel(decoder.code.encode(bits(frames, decoder.code.k, seed=5)), generator=seeded(6))
    return y if y.is_complex() else y.float()


def as_input(y):
    return (torch.view_as_real(y) if y.is_complex() else y).numpy()


def agreement(decoder, y, message, passed):
    ours = decoder.checked(y)
    assert (message.dtype, passed.dtype) == (np.int8, bool)
    return ((ours.message.numpy() == message).all(1) & (ours.passed.numpy() == passed)).mean()


def run(path, y):
    return onnxruntime.InferenceSession(str(path)).run(None, {"y": as_input(y)})


@pytest.mark.parametrize(
    ("name", "n", "size"),
    [
        ("logits", 8, 2),
        *(
            pytest.param(name, n, size, marks=pytest.mark.long)
            for name in ("logits", "ising-trellis", "ising-nsc")
            for n, size in ((64, 1), (256, 8))
        ),
    ],
)
def test_a_decoder_runs_without_pytorch(name, n, size, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, channel = (analytic(AWGN), AWGN) if name == "logits" else (npl.load(name), ISING)
    crc = None if size == 1 else "crc11" if n > 8 else npl.CRC(0b11, 2)
    decoder = npl.Decoder(
        npl.design_code(model, channel, n, n // 3, crc=crc, frames=500), model, size
    )
    done = npl.export(decoder, "a.onnx")
    assert done.bytes == Path("a.onnx").stat().st_size and "front end" not in str(done)
    onnx.checker.check_model("a.onnx", full_check=n == 8)
    assert {node.domain for node in onnx.load("a.onnx").graph.node} == {""}

    y = received(decoder, channel)
    y[-1] = 0  # silence
    np.save("y.npy", y.numpy())
    subprocess.run([sys.executable, "-c", ELSEWHERE], check=True)
    message, passed = np.load("found.npz").values()
    assert agreement(decoder, y, message, passed) >= 0.99
    assert passed[-1] == decoder.checked(y[-1]).passed
    assert passed.any() and (crc is None or not passed[:-1].all())


def designed(model, channel, n, k, size=1, **options):
    code = npl.design_code(model, channel, n, k, frames=300, **options)
    return npl.Decoder(code, model, size), channel


def learned(channel):
    run = npl.train(channel, "neural_trellis", steps=30, test_frames=8, validation_frames=4)
    return npl.Decoder(small(), run.model), channel


def soft(x, generator):
    return analytic(AWGN).logits(AWGN(x, generator=generator))


KINDS = {
    "no CRC": lambda: (
        npl.Decoder(small(frozen_seed=3), analytic(channels.ISI(3)), 3),
        channels.ISI(3),
    ),
    "systematic": lambda: (npl.Decoder(small(systematic=True), LLR("minsum")), soft),
    "PAC": lambda: (npl.Decoder(small(convolution=0o133), LLR(), 2), soft),
    "5G": lambda: (npl.Decoder(npl.NRCode(12, 40), LLR(), 2, crc_paths=1), soft),
    "adaptive": lambda: (npl.Decoder(small(crc="crc6"), LLR(), 2, adaptive=True), soft),
    "bp": lambda: (npl.BeliefPropagation(small(), iterations=3, early_stopping=False), soft),
    "any length": lambda: designed(npl.load("ising-nsc"), ISING, 12, 3),
    "shaped": lambda: designed(npl.load("ising-shaped"), ISING, 8, 2),
    "sparse": lambda: designed(analytic(AWGN), AWGN, 16, 4, wrapping=npl.Splitting(4)),
    "least squares": lambda: designed(npl.load("isi6-trellis"), channels.ISI(6), 16, 8),
    "QAM": lambda: designed(analytic(channels.QAM()), channels.QAM(), 16, 8),
    "fading": lambda: designed(analytic(channels.Rayleigh()), channels.Rayleigh(), 16, 8),
    "learned QAM": lambda: learned(channels.QAM()),
    "learned fading": lambda: learned(channels.Rayleigh()),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_other_codes_and_models(kind, tmp_path):
    decoder, channel = KINDS[kind]()
    y = received(decoder, channel)
    assert agreement(decoder, y, *run(npl.export(decoder, tmp_path / "a.onnx").path, y)) >= 0.99


@pytest.mark.long
def test_the_command_exports_logits_and_a_decoder(cli):
    result = cli("export checkpoint=isi-trellis n=300 target=a.onnx out=a").result("a")
    assert result["shapes"] == {"y": [300], "logits": [300]}
    y = channels.ISI()(bits(3, 300), generator=seeded())
    expected = npl.equalise(npl.load("isi-trellis"), y)
    np.testing.assert_allclose(run("a.onnx", y)[0], expected, atol=2e-3, rtol=1e-3)

    npl.save_code(code := small(crc="crc6"), "code.json")
    cli("export code.path=code.json decoder=llr positive_means=0 list_size=2 target=b.onnx out=b")
    decoder = npl.Decoder(code, LLR(positive_means=0), 2)
    y = -received(decoder, soft)
    assert agreement(decoder, y, *run("b.onnx", y)) >= 0.99


class Stateful(LLR):
    """A tracer stores the gain of one call."""

    calls = 0

    def channel_logits(self, y, wide):
        self.calls += 1
        return y * self.calls


class Branching(LLR):
    def channel_logits(self, y, wide):
        return y if y.sum() > 0 else -y


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "cause"), [(Stateful, "gave our result on only"), (Branching, "cannot export")]
)
def test_a_file_that_is_wrong_replaces_nothing(model, cause, tmp_path):
    (path := tmp_path / "a.onnx").write_text("older")
    with pytest.raises(npl.InputError, match=cause):
        npl.export(model(), path, n=8, overwrite=True)
    assert path.read_text() == "older"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("checkpoint=ising-nsc", "or n=BITS"),
        ("n=8", "say what to export"),
        ("n=8 decoder=llr list_size=4", "list_size is for a decoder"),
        ("n=0 decoder=llr", "n=0 is out of range"),
        ("n=8 channel=deletion", "deletions or insertions cannot be exported"),
        ("code=nr code.k=12 code.n=40 n=64 decoder=llr", "the code sends 40 bits"),
    ],
)
def test_bad_requests(cli, line, cause):
    done = cli(f"export target=a.onnx {line}")
    assert done.status == 1 and cause in done.err and not list(Path().iterdir())


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(npl.InputError, match=r"neuralpolar\[onnx\]"):
        npl.export(LLR(), tmp_path / "a.onnx", n=8)
