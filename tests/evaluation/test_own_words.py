"""On a recording of shaped symbols, an error rate is that of the words that the encoder sends."""

import warnings

import numpy as np
import pytest
from support import agrees, bits

import neuralpolar as npl
from neuralpolar.equalisers.receiver import labels_of


def recording(levels, shares, noise, count):
    random = np.random.default_rng(0)
    x = random.choice(levels, count, p=shares)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        capture = npl.Capture(x, x + random.normal(0, noise, count), (0.2, 0.1, 0.7))
    return capture, npl.train(
        capture, npl.models.NeuralTrellis(1, window=0, hidden=8, layers=1), steps=2
    ).model


@pytest.fixture(scope="module")
def pam6():
    return recording([-5, -3, -1, 1, 3, 5], None, 0.6, 60_000)


@pytest.mark.parametrize("levels", [6, pytest.param(4, marks=pytest.mark.long)])
def test_the_recording_gives_what_the_link_would(levels, pam6):
    noise, k = (0.6, 44) if levels == 6 else (0.7, 38)
    capture, model = (
        pam6 if levels == 6 else recording([-3, -1, 1, 3], [0.1, 0.4, 0.4, 0.1], noise, 90_000)
    )
    code = npl.design_code(model, capture, 64, k, frames=400)
    count, decoder = (
        npl.simulate(npl.Decoder(code, model), capture, min_frame_errors=900),
        npl.Decoder(code, model),
    )
    width, points = model.layout.bits_per_symbol, np.array(capture.reading["points"])[:, 0]
    x = code.encode(message := bits(2000, k))
    labels = labels_of(x[:, [*range(64), *range(61, 61 + -64 % width)]], width).numpy()
    assert len(np.unique(labels[:, :-1])) == levels
    y = points[labels] + np.random.default_rng(1).normal(0, noise, labels.shape)
    errors = int((decoder(y) != message).any(1).sum())
    assert errors > 40 and agrees(count, errors, 2000)


def test_what_cannot_be_measured_or_sent_is_refused(pam6, cli):
    capture, model = pam6
    plain = npl.PolarCode(64, range(32, 64))
    np.save("m.npy", bits(2, 32))
    for call, cause in [
        (lambda: npl.simulate(npl.Decoder(plain, model), capture), "biased"),
        (lambda: npl.design_code(model, capture, 60, 20), "must be shaped"),
        (
            lambda: npl.design_code(npl.Equalising(model), capture, 64, 20, order="natural"),
            "shaped",
        ),
        (lambda: npl.encode_file(plain, "m.npy", "x.npy", preamble=True, model=model), "points"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            call()
