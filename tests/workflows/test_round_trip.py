"""A file over a simulated link, with a preamble and pilots."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from simulated_link import SimulatedLink
from support import bits

import neuralpolar as npl

LINKS = {
    "radio": SimulatedLink(4, True, 16, (1, 0.3j), None, 3.2, -25, 8e-4, 0.003, idle=3000),
    "clock": SimulatedLink(snr_db=16, samples=2, ppm=80),
    "streams": SimulatedLink(4, True, 16, streams=2),
}
CONTENT = np.random.default_rng(0).bytes(8000)


def sent_over(name, folder, content):
    """The decoder, what was sent, and a second recording with other offsets."""
    link = LINKS[name]
    capture = npl.Capture(x := link.symbols(15_000), link(x))
    model = npl.train(capture, "neural_trellis", steps=1).model
    code = npl.design_code(model, capture, 1024, 768, frames=300)
    (folder / "file").write_bytes(content)
    done = npl.encode_file(code, folder / "file", folder / "x.npy", preamble=True, model=model)
    assert set(np.load(folder / "x.npy").ravel()) == set(x.ravel())
    y = replace(link, ppm=-190, carrier=-0.045, idle=4000)(np.load(folder / "x.npy"), seed=1)
    return npl.Decoder(code, model), done, -3 * y + 0.5


def back(decoder, y, folder):
    np.save(folder / "y.npy", y)
    npl.decode_file(decoder, folder / "y.npy", folder / "back", preamble=True, overwrite=True)
    return (folder / "back").read_bytes()


@pytest.fixture(scope="module")
def radio(tmp_path_factory):
    return sent_over("radio", tmp_path_factory.mktemp("radio"), CONTENT)


@pytest.mark.long
@pytest.mark.parametrize("name", LINKS)
def test_100_kb_come_back_from_a_recording_with_other_offsets(name, tmp_path):
    content = np.random.default_rng(1).bytes(100_000)
    decoder, done, y = sent_over(name, tmp_path, content)
    assert done.overhead < 0.05
    assert back(decoder, y, tmp_path) == content


def test_a_file_comes_back(radio, tmp_path):
    assert back(radio[0], radio[2], tmp_path) == CONTENT


@pytest.mark.parametrize(
    ("flaw", "symbols"), [("slip", 0), ("fade", 500), ("dropped", 2500), ("stalled", 0)]
)
def test_a_flaw_loses_only_the_frames_that_it_touches(radio, flaw, symbols, tmp_path):
    decoder, _, y = radio
    onset = np.flatnonzero(np.convolve(abs(y - 0.5) ** 2, np.ones(16) / 16) > 6)[0]
    # Ten segments and 400 symbols into the frames, which have 256 symbols each.
    at, frame = onset + round(3.2 * (1024 + 10 * 1024 + 400) / (1 - 190e-6)), (9920 + 400) // 256
    early, late = y[:at], y[at + round(3.2 * symbols) :]
    between = np.full({"fade": round(3.2 * symbols), "stalled": 5001}.get(flaw, 0), 0.5)
    late = (late - 0.5) * 1j + 0.5 if flaw == "slip" else late
    with pytest.raises(npl.DamagedError, match=rf"frame\(s\) {frame}\b") as caught:
        back(decoder, np.concatenate([early, between, late]), tmp_path)
    assert set(caught.value.transfer.bad_frames) <= set(range(frame, frame + symbols // 256 + 2))
    assert not (tmp_path / "back").exists()


def test_messages_come_back_by_the_commands(radio, cli):
    decoder, messages = radio[0], bits(7, 768).numpy()
    npl.save(decoder.model, "m.safetensors")
    npl.save_code(decoder.code, "c.json")
    np.save("u.npy", messages)
    both = "code.path=c.json checkpoint=m.safetensors preamble=true"
    assert cli(f"encode {both} source=u.npy target=x.cf32 out=a").result("a")["symbols"] == 3136
    LINKS["radio"](np.fromfile("x.cf32", np.complex64), 2).astype(np.complex64).tofile("y.cf32")
    assert cli(f"decode {both} source=y.cf32 target=v.npy out=b").result("b")["bad_frames"] == []
    assert (np.load("v.npy") == messages).all()

    LINKS["radio"](LINKS["radio"].symbols(2000)).astype(np.complex64).tofile("other.cf32")
    np.save("real.npy", np.ones(5000))
    for line, cause in [
        (f"decode {both} source=other.cf32", "no preamble was found"),
        (f"decode {both} source=real.npy", "1 column(s) of complex samples"),
        (f"decode {both} source=y.cf32 skip=3", "leave out skip"),
        ("encode code.path=c.json preamble=true source=u.npy", "needs a model"),
    ]:
        run = cli(f"{line} target=w.npy out=c")
        assert run.status == 1 and cause in run.err and not Path("w.npy").exists()


def test_a_series_that_is_already_lined_up_is_equalised_across_its_frames(tmp_path):
    link = SimulatedLink(2, snr_db=13, response=(1, *[0] * 39, 0.6))
    capture = npl.Capture(x := link.symbols(20_000), link(x))
    model = npl.train(capture, "neural_trellis", steps=1).model
    code, messages = npl.design_code(model, capture, 32, 28, frames=500), bits(200, 28)
    np.save(tmp_path / "y.npy", link(1.0 - 2 * code.encode(messages).numpy().ravel(), 1))
    npl.decode_file(npl.Decoder(code, model), tmp_path / "y.npy", tmp_path / "u.npy")
    assert (np.load(tmp_path / "u.npy") != messages.numpy()).any(1).mean() < 0.03


@pytest.mark.parametrize(("symbols", "place"), [(20, 400), (60, 700), (300, 130)])
def test_a_dropout_between_pilots_is_named_without_a_crc(radio, symbols, place, tmp_path):
    decoder, _, y = radio
    onset = np.flatnonzero(np.convolve(abs(y - 0.5) ** 2, np.ones(16) / 16) > 6)[0]
    at, y = onset + round(3.2 * (11 * 1024 + place) / (1 - 190e-6)), y.copy()
    y[at : at + round(3.2 * symbols)] = 0.5
    np.save(tmp_path / "y.npy", y)
    options = {"preamble": True, "content": "messages"}
    with pytest.warns(UserWarning, match="could not be decoded"):
        done = npl.decode_file(decoder, tmp_path / "y.npy", tmp_path / "m.npy", **options)
    first, last = ((9920 + place + own) // 256 for own in (0, symbols))
    assert set(range(first, last + 1)) <= set(done.bad_frames) <= set(range(first - 1, last + 2))
