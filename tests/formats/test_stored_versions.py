"""Files of every format version must keep opening. Never rewrite a fixture; add one."""

import json
import shutil

import numpy as np
import pytest
import torch
from support import FIXTURES

import neuralpolar as npl

EXPECTED = json.loads((FIXTURES / "expected-v1.json").read_text())


@pytest.mark.parametrize("name", ["nsc", "neural_trellis", "mine", "shaped_nsc"])
def test_version_1_models(name):
    model = npl.load(FIXTURES / f"{name}-v1.safetensors")
    found = npl.posteriors(model, EXPECTED["x"], torch.tensor(EXPECTED["y"]))
    torch.testing.assert_close(found, torch.tensor(EXPECTED[name]), atol=1e-3, rtol=1e-3)


def test_version_1_code():
    code = npl.load_code(FIXTURES / "code-v1.json")
    assert code.encode(EXPECTED["message"]).tolist() == EXPECTED["codeword"]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("shaping", ["shared", "most_likely"])
def test_version_1_shaped_codes(shaping, backend):
    """The symmetric input has near-ties, so any change in the prior's rounding shows."""
    code = npl.load_code(FIXTURES / f"{shaping}-code-v1.json")
    x = code.encode(EXPECTED["message"] * 16, backend=backend)
    assert np.packbits(x.numpy()).tobytes().hex() == EXPECTED[shaping]


@pytest.mark.parametrize("name", ["nsc", "neural_trellis"])
def test_version_1_checkpoints(name, cli):
    """They hold 200 steps of training; ten from scratch would give a rate near zero."""
    result = cli(f"train resume={FIXTURES}/{name}-v1.ckpt trainer.steps=210 out=a").result("a")
    assert result["steps"] == 210
    assert result["information_rate"] > 0.2


@pytest.mark.parametrize("name", ["guard_bands", "drs", "adrs"])
def test_version_2_codes_with_a_wrapping(name):
    code = npl.load_code(FIXTURES / f"{name}-code-v2.json")
    expected = json.loads((FIXTURES / "expected-wrappings.json").read_text())[name]
    sent = code.generator_matrix().toarray()
    assert np.packbits(sent.astype(bool)).tobytes().hex() == expected


def test_version_1_drift_model():
    expected = json.loads((FIXTURES / "expected-wrappings.json").read_text())
    model = npl.load(FIXTURES / "neural_drift-v1.safetensors")
    found = npl.posteriors(model, [0, 1, 1, 0, 1, 0, 0, 1], [0, 1, 0, 1, 0, 1])
    assert found.tolist() == pytest.approx(expected["neural_drift"], abs=1e-3)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["bytes", "bits", "syndromes", "stored"])
def test_version_1_compressed_files(name, backend, tmp_path):
    folder, back = FIXTURES / "compressed-v1", tmp_path / "back"
    npl.compression.decompress_file(folder / f"{name}.nplz", back, folder / "side", backend=backend)
    assert back.read_bytes() == (folder / "content").read_bytes()[: 9 if name == "stored" else None]


def test_version_2_model_and_version_1_preamble(tmp_path):
    """A link with a carrier and a clock, and a recording of a file that crossed it."""
    folder = FIXTURES / "link-v2"
    model, code = npl.load(folder / "model.safetensors"), npl.load_code(folder / "code.json")
    npl.decode_file(npl.Decoder(code, model), folder / "rx.cf32", tmp_path / "a", preamble=True)
    assert (tmp_path / "a").read_bytes() == b"polar"
    npl.encode_file(code, tmp_path / "a", tmp_path / "tx.npy", preamble=True, model=model)
    assert (np.load(tmp_path / "tx.npy") == np.load(folder / "tx.npz")["x"]).all()


def test_version_2_checkpoint(cli):
    folder = FIXTURES / "link-v2"
    shutil.copy(folder / "link.npz", "link.npz")
    result = cli(f"train resume={folder}/last.ckpt trainer.steps=12 out=a").result("a")
    assert result["steps"] == 12 and result["information_rate"] > 0.95


def test_version_5_code():
    """Index 6 is the first of 3, 5, 6 and 7 once their bits are reversed."""
    code = npl.load_code(FIXTURES / "codes-v5" / "ordered.json")
    assert code.encode([1, 0, 0, 0]).equal(npl.PolarCode(8, [6]).encode([1]))


def test_version_5_model():
    """The least-squares receiver for AWGN of variance 0.5, whose exact logits are -4 y."""
    y = torch.linspace(-1, 1, 64)
    logits = npl.equalise(npl.load(FIXTURES / "receiver-v5.safetensors"), y)
    torch.testing.assert_close(logits, -4 * y, atol=0.15, rtol=0.05)
