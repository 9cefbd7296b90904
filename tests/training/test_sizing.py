"""A trellis chooses its own sizes, and an `nsc` its own start or teacher."""

from functools import partial

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, ISI, Ising, Trapdoor
from neuralpolar.training.link import as_link
from neuralpolar.training.settings import Settings, preset
from neuralpolar.training.sizing import Sizer

QUICK = {"validation_frames": 8, "test_frames": 32}


@pytest.mark.parametrize(("channel", "limit"), [(Ising(), 0.4504), (Trapdoor(), 0.4987)])
@pytest.mark.long
def test_two_states_are_found_to_be_enough(channel, limit):
    run = npl.train(channel, "neural_trellis", steps=600, test_frames=256)
    assert run.model.states == 2 and run.information_rate > 0.99 * limit


def test_one_state_decodes_as_logits_do(cli):
    run = cli(
        "train channel=awgn model=neural_trellis trainer.steps=100 trainer.test_frames=64 out=a"
    )
    result, model = run.result("a"), npl.load("a/model.safetensors")
    assert result["sizes"]["states"] == 1 and result["frames_per_second"] > 0
    assert "chose states=1" in run.out and "frames a second" in run.out
    assert result["information_rate"] == pytest.approx(0.7216, abs=0.008)
    code = npl.design_code(model, AWGN(), 64, 32, order="natural", frames=500)
    y = AWGN()(code.encode(bits(300, 32)), seeded())
    for backend, size in ("auto", 1), ("auto", 4), ("torch", 4):
        plain = npl.Decoder(code, npl.models.LLR(), size)(npl.equalise(model, y))
        assert npl.Decoder(code, model, size, backend)(y).equal(plain)


@pytest.mark.parametrize("model", ["neural_trellis", "nsc"])
@pytest.mark.long
def test_long_memory_is_learned_in_a_few_steps(model):
    run = npl.train(ISI(6), model, steps=20, **QUICK)
    assert run.information_rate > 0.855  # the limit is 0.871, and a network alone stays below 0.8
    assert run.model.shortener.states <= 16


@pytest.mark.long
def test_given_sizes_and_a_cap_are_obeyed():
    train = partial(npl.train, ISI(4), steps=20, **QUICK)
    for cap in 1, 3:
        assert train("neural_trellis", max_states=cap).model.states == min(cap, 2)
    for states in 3, 32:
        given = train(partial(npl.models.NeuralTrellis, states, 3, "auto", "auto")).model
        assert (given.states, given.reader.window) == (states, 3)
    fixed = npl.models.NeuralTrellis(2)
    assert train(fixed).model is fixed and not fixed.shortener
    assert not train("neural_trellis", equaliser=False).model.shortener
    assert not train("nsc_paper").model.shortener


def test_an_nsc_behind_least_squares_resumes(cli):
    line = "train channel=isi channel.memory=3 trainer.validation_frames=4 trainer.test_frames=32"
    cli(f"{line} trainer.steps=10 out=a").result("a")
    result = cli("train resume=a trainer.steps=12").result("a")
    assert result["steps"] == 12 and result["information_rate"] > 0.86  # the limit is 0.881


@pytest.mark.long
def test_a_recording_with_echoes_gets_the_trellis_and_carries_a_file(tmp_path):
    def record(levels):
        return np.convolve(levels, [1, 0.9, 0.8]) + rng.normal(0, 0.6, len(levels) + 2)

    rng = np.random.default_rng(0)
    capture = npl.Capture(x := rng.choice([-1.0, 1.0], 60_000), record(x))
    run = npl.train(capture, "neural_trellis", steps=20)
    assert run.model.shortener and run.information_rate > run.baseline_rate + 0.1
    code = npl.design_code(run.model, capture, 256, 128, frames=500)
    (source := tmp_path / "file").write_bytes(bytes(range(200)))
    npl.encode_file(code, source, tmp_path / "x.npy", preamble=True, model=run.model)
    np.save(tmp_path / "y.npy", record(np.pad(np.load(tmp_path / "x.npy"), 300)))
    npl.decode_file(
        npl.Decoder(code, run.model), tmp_path / "y.npy", tmp_path / "back", preamble=True
    )
    assert (tmp_path / "back").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("layout", [npl.Layout(), npl.Layout(2)])
def test_splitting_the_states_keeps_the_posteriors(layout):
    torch.manual_seed(0)
    model = npl.models.NeuralTrellis(2, 1, 8, 1, layout=layout)
    model.reader.network.layers[-1].weight.data *= 10
    settings = Settings.of(**preset("neural_trellis").settings | {"steps": 1})
    larger = Sizer(model, ["states"], as_link(Ising()), settings, 0)._split(model)
    y = torch.randn(5, 16, generator=seeded())
    own, split = (npl.equalise(one, y) for one in (model, larger))
    assert larger.states == 4 and (own - split).abs().max() < 0.1 * own.abs().max()
