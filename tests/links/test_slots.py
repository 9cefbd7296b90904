"""OFDM slots from training to decoding, against a receiver that is told the gains."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels import Multipath, OFDMLink
from neuralpolar.links.ofdm.adaptive import pilot_grid

BRIEF = {"steps": 2, "validation_frames": 4, "test_frames": 32, "max_states": 1}


def slots(pilots, **changes):
    return Multipath(6, 32, 4, pilots, **{"delay_spread": 0.01, "noise_var": 0.2} | changes)


def trained(pilots):
    return npl.train(
        slots(pilots, noise_spread_db=6, doppler=0.01),
        npl.models.NeuralTrellis(1, 0, 8, 1),
        **BRIEF,
    )


@pytest.fixture(scope="module")
def piloted():
    return trained([1, 4])


@pytest.fixture(scope="module")
def blind():
    return trained(None)


def errors_beside_told(model, link, code, list_size, frames=600):
    kept = {}

    def propagate(x):
        kept["gains"] = slots(None, noise_var=1e-12).propagate(torch.ones_like(x), seeded())
        return kept["gains"] * x + link.noise_var**0.5 * torch.randn(
            x.shape, dtype=x.dtype, generator=seeded(1)
        )

    mask = pilot_grid(link.slot) != 0
    messages = bits(frames, code.k)
    y = OFDMLink(propagate, 6, 32, 4, mask)(code.encode(messages), seeded())
    told = npl.models.analytic(npl.channels.Rayleigh(noise_var=link.noise_var))
    pairs = torch.stack([y, kept["gains"]], -1)[:, ~mask][:, : code.n // 2]
    found = npl.Decoder(code, model, list_size)(y), npl.Decoder(code, told, list_size)(pairs)
    return [int((own != messages).any(1).sum()) for own in found]


@pytest.mark.long
def test_with_pilots_it_beats_lmmse_and_comes_near_the_told_receiver(piloted):
    link = slots([1, 4], noise_var=0.45)
    code = npl.design_code(
        piloted.model, link, 256, 128, crc="crc11", frames=2000, interleaver=True
    )
    ours, told = errors_beside_told(piloted.model, link, code, 4)
    assert 10 < told <= ours < 1.7 * told
    assert ours < errors_beside_told(piloted.baseline, link, code, 4)[0]
    assert "LMMSE estimate from pilots" in repr(piloted)
    assert piloted.information_rate > piloted.baseline_rate + 0.005


@pytest.mark.parametrize(("crc", "list_size"), [("crc11", 4), (None, 1)])
@pytest.mark.long
def test_without_pilots_the_code_tells_the_phase(blind, crc, list_size):
    link = slots(None, noise_var=0.25)
    code = npl.design_code(blind.model, link, 256, 100, crc=crc, frames=2000, interleaver=True)
    ours, told = errors_beside_told(blind.model, link, code, list_size, 300)
    assert ours <= 2 * told + 15


@pytest.mark.long
def test_without_pilots_there_are_no_logits_and_no_longer_frames(blind):
    link = slots(None)
    with pytest.raises(npl.InputError, match="only a code tells a slot's phase"):
        npl.equalise(blind.model, link(bits(2, 384)))
    with pytest.raises(npl.InputError, match="must fit in one slot of 384 bits"):
        npl.Decoder(npl.PolarCode(512, [511]), blind.model)(link(bits(2, 512)))


@pytest.mark.long
def test_any_batch_shape_length_and_scale_and_a_file_of_the_model(piloted, tmp_path):
    npl.save(piloted.model, tmp_path / "model")
    model, link = npl.load(tmp_path / "model"), slots([1, 4], noise_var=0.003)
    for n in 64, 600:
        code = (
            npl.PolarCode(n, range(n // 2, n), matching="puncture", interleaver=3)
            if n == 64
            else npl.NRCode(200, n)
        )
        y = link(code.encode(messages := bits(2, 3, code.k)), seeded())
        decoder = npl.Decoder(code, model, 2)
        assert decoder(1e-6j * y).equal(messages) and decoder.soft(y).message.equal(messages)
        assert decoder(y[:0]).shape == (0, 3, code.k)
        assert not decoder.checked(0 * y).passed.any()
    assert ((npl.equalise(model, link(x := bits(5, 512), seeded())) > 0) == x).float().mean() > 0.98


@pytest.mark.long
def test_a_model_that_does_not_fit_says_so(piloted, recwarn):
    npl.capacity(slots([1, 4], noise_var=0.05), model=piloted.model, frames=4, n=256)
    assert not recwarn
    with pytest.warns(UserWarning, match="does not fit this link"):
        npl.capacity(
            slots([1, 4], doppler=0.15, noise_var=0.01), model=piloted.model, frames=4, n=256
        )
    with pytest.raises(npl.InputError, match=r"pilots in the symbols \[1, 4\], but"):
        npl.capacity(slots([0, 4]), model=piloted.model)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((None,), "not callable"),
        ((abs, 4, 8, 32), "order=32"),
        ((abs, 4, 8, 4, np.ones((4, 7))), r"expected \[4, 8\]"),
        ((abs, 4, 8, 4, np.ones((4, 8))), "none for data"),
        ((abs, 4, 8), "expected complex values"),
        ((lambda x: x[:, 0], 4, 8), "the shape that it was given"),
        ((lambda x: 1 / 0, 4, 8), "raised ZeroDivisionError"),
        ((torch.randn_like, 4, 8), "show no gain"),
        ((lambda x: x * torch.nan, 4, 8), "NaN"),
    ],
)
def test_a_bad_link_names_its_cause(arguments, cause):
    with pytest.raises(npl.InputError, match=cause):
        npl.train(OFDMLink(*arguments), "neural_trellis", **BRIEF)


@pytest.mark.long
def test_the_commands_with_the_default_model(cli):
    link = "channel=ofdm channel.carriers=32 channel.noise_var=0.02"
    cli(f"train {link} trainer.steps=20 out=a").result("a")
    model = "checkpoint=a/model.safetensors"
    assert (
        cli(f"design {model} code.n=512 code.k=200 code.design_frames=2000 out=b").result("b")[
            "interleaver"
        ]
        == 0
    )
    Path("file").write_bytes(content := bytes(range(250)))
    cli("encode code.path=b/code.json source=file target=x.npy out=c").result("c")
    cli(f"transmit {link} source=x.npy target=y.npy out=d").result("d")
    cli(f"decode {model} code.path=b/code.json source=y.npy target=back out=e").result("e")
    assert Path("back").read_bytes() == content
    assert cli(f"capacity {link} steps=50 frames=16 out=f").result("f")["information_rate"] > 0.9


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_training_resumes_and_a_model_is_fine_tuned_on_a_rougher_channel(tmp_path):
    small, rough = npl.models.NeuralTrellis(1, 0, 8, 1), slots([1, 4], delay_spread=0.08)
    npl.train(slots([1, 4]), small, out=tmp_path, **BRIEF)
    run = npl.train(slots([1, 4]), resume=tmp_path, steps=4)
    with pytest.warns(UserWarning, match="does not fit"):
        before = npl.capacity(
            slots([1, 4], delay_spread=0.08, noise_var=0.01), model=run.model, frames=8
        )
    assert run.steps == 4 and before.information_rate < 0.8
    before = npl.capacity(rough, model=run.model, frames=32).information_rate
    assert npl.train(rough, run.model, **BRIEF).information_rate > before + 0.03
