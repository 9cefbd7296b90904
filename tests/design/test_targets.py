"""A design for a target keeps below it, on frames that it never saw."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import seeded

import neuralpolar as npl
from neuralpolar.channels import AWGN, BSC, Ising
from neuralpolar.compression import SymbolSource, SyndromeCode
from neuralpolar.design.targets import largest_size

LONG, MARKOV = pytest.mark.long, npl.InputProcess.markov(0.3)


@given(st.integers(0, 200), st.integers(-5, 210))
def test_the_search_finds_the_last_size_that_meets_it(last, first):
    assert largest_size(lambda size: size <= last, first, 1, 200, 200) == last


@pytest.mark.parametrize(
    ("channel", "target", "options"),
    [
        (AWGN(0.3), 1e-4, {"frames": 2000}),
        (AWGN(0.5), 1e-3, {"method": "gaussian"}),
        (BSC(0.02), 1e-3, {"method": "density_evolution"}),
        (AWGN(0.5), 1e-2, {"list_size": 4, "crc": "crc6", "frames": 4000}),
        pytest.param(AWGN(0.3), 1e-6, {}, marks=LONG),
        # At 64 bits, one more bit takes Ising's FER from zero to far above the target.
        pytest.param(Ising(), 1e-3, {"n": 256, "frames": 1000}, marks=LONG),
        pytest.param(Ising(), 2e-2, {"n": 256, "process": MARKOV}, marks=LONG),
    ],
)
@pytest.mark.long
def test_a_target_is_met_and_not_by_far(channel, target, options):
    model = npl.models.analytic(channel, options.pop("process", None))
    code = npl.design_code(model, channel, target_fer=target, **{"n": 64} | options)
    decoder, frames = npl.Decoder(code, model, options.get("list_size", 1)), int(60 / target)
    low, high = npl.simulate(decoder, channel, max_frames=frames, seed=5).fer_interval
    assert low <= target <= 10 * high


@LONG
@pytest.mark.parametrize("seed", range(8))
def test_a_short_recording_does_not_promise_more_than_its_link_gives(seed):
    channel, x = AWGN(0.5), np.random.default_rng(seed).integers(2, size=20_000)
    capture = npl.Capture(x, channel(x, seeded(seed)), track=False)
    model = npl.models.analytic(channel)
    code = npl.design_code(model, capture, 512, target_fer=0.01, frames=8000)
    assert 1e-4 < npl.simulate(npl.Decoder(code, model), channel).fer < 0.01


@LONG
def test_a_syndrome_code_for_a_source_with_memory():
    source = SymbolSource.gilbert_elliott()
    code, errors = SyndromeCode.design(source, 2048, target_fer=2e-3), 0
    for seed in range(5):
        x, _ = source.sample(4000, 2048, seeded(seed))
        errors += int((code.decompress(code.compress(x)) != x).any(1).sum())
    assert 2 <= errors <= 40
