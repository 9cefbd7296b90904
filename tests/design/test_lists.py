"""Designs for a list decoder."""

import pytest
from support import agrees, bits, seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, ISI, Ising
from neuralpolar.models import analytic


@pytest.mark.long
@pytest.mark.parametrize(
    ("channel", "n", "k", "size", "most"),
    [
        (AWGN(ebn0_db=2, rate=0.5), 256, 128, 32, 0.006),  # the best published code has 0.0053
        (ISI(), 512, 390, 8, 0.01),
    ],
)
def test_it_is_as_good_as_the_best_known(channel, n, k, size, most):
    code = npl.design_code(model := analytic(channel), channel, n, k, list_size=size)
    assert npl.simulate(npl.Decoder(code, model, size), channel, min_frame_errors=300).fer <= most


@pytest.mark.parametrize(
    ("n", "options", "is_precoded"),
    [
        (64, {}, True),
        (50, {"order": "natural"}, True),
        (64, {"convolution": 1}, False),
        (64, {"systematic": True, "crc": "crc6"}, False),
        (64, {"wrapping": npl.Splitting(16)}, False),
    ],
)
def test_any_form_gains_and_the_prediction_holds(n, options, is_precoded):
    model = analytic(channel := AWGN(0.9))
    keys = options | {"frames": 3000, "progress": False}
    design = npl.design_report(model, channel, n, 22, list_size=4, **keys)
    listed, plain = (
        npl.simulate(npl.Decoder(code, model, 4), channel, min_frame_errors=300, seed=3)
        for code in (design.code, npl.design_code(model, channel, n, 22, **keys))
    )
    assert bool(design.code.convolution) == is_precoded and listed.fer < 1.15 * plain.fer
    assert design.predicted_fer == design.check.fer
    assert agrees(design.check, listed.frame_errors, listed.frames)
    assert set(design.ranking[: len(design.code.info_set)]) == set(design.code.info_set)


def test_compare_designs_for_each_list_unless_it_is_told_one():
    same = {"n": 32, "k": 10, "list_size": [1, 4], "design_frames": 300, "max_frames": 50}
    first, second = npl.compare(Ising(), "sct", **same)
    assert first.digest != second.digest
    assert {row.digest for row in npl.compare(Ising(), "sct", design_list_size=1, **same)} == {
        first.digest
    }


def test_a_recordings_design_part_only_checks_the_choice():
    x, codes = bits(8000), []
    y = AWGN(0.6)(x, seeded())
    for _ in range(2):
        capture = npl.Capture(x, y.clone(), track=False)
        codes.append(npl.design_code(analytic(AWGN(0.6)), capture, 32, 12, list_size=4, frames=500))
        y[4800:] = AWGN(0.6)(x, seeded(1))[4800:]
    assert codes[0] == codes[1]
