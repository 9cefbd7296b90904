import pytest
import torch
from scipy.stats import binomtest
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.backends.numba.calls import Call
from neuralpolar.backends.numba.trials import Trials
from neuralpolar.channels.sources import Simulation
from neuralpolar.decoding.decoder import executable_for
from neuralpolar.devices import CPU, using_threads
from neuralpolar.evaluation import error_rates
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.links.capture import Capture
from neuralpolar.seeds import random_bits

BSC = npl.channels.BSC(0.2)
# The repetition code with a tie for two flips, which is wrong half the time.
REPETITION = npl.Decoder(npl.PolarCode(4, [3]), npl.models.analytic(BSC))
REPETITION_FER = 0.2**4 + 4 * 0.2**3 * 0.8 + 3 * 0.2**2 * 0.8**2


@pytest.mark.parametrize(("errors", "frames"), [(0, 50), (7, 1000), (50, 50)])
def test_intervals_are_clopper_pearson(errors, frames):
    expected = binomtest(errors, frames).proportion_ci()
    assert ErrorCount(1, frames, errors).fer_interval == pytest.approx(tuple(expected))


@pytest.mark.parametrize("own_frozen_values", [False, True])
def test_a_closed_form_error_rate(own_frozen_values):
    count = count_errors(REPETITION, Simulation(BSC), seeded(), 100_000, 10**6, own_frozen_values)
    assert count.frames == 100_000
    assert count.fer == count.ber == pytest.approx(REPETITION_FER, abs=0.004)


def test_it_stops_soon_after_enough_errors():
    assert 200 <= count_errors(REPETITION, Simulation(BSC), seeded(), 10**6, 200).frame_errors < 300


def test_a_capture_is_decoded_once_by_the_coset_method():
    x = bits(200_000)
    test = Capture(x, BSC(x, generator=seeded(1))).parts.test
    count = count_errors(REPETITION, test, seeded(), 10**6, 10**6)
    assert count.frames == 10_000
    assert count.fer == pytest.approx(REPETITION_FER, abs=0.012)


@pytest.mark.parametrize("rule", ["exact", "minsum", "minsum8"])
@pytest.mark.parametrize(
    ("n", "frames", "threads", "options"),
    [(32, 70_001, 1, {}), (512, 5003, 3, {"crc": "crc6"}), (64, 9000, 2, {"convolution": 0o133})],
)
def test_the_fused_loop_counts_what_the_parts_do(rule, n, frames, threads, options):
    channel = npl.channels.AWGN(0.7)
    model = npl.models.memoryless(channel, rule)
    free = npl.design_code(model, channel, n, n // 2, frames=500).info_set
    decoder = npl.Decoder(code := npl.PolarCode(n, free, **options), model)
    trials = Trials(executable_for(decoder), code, 0.7)
    with using_threads(threads):
        fused = trials(seeded(), frames)[:2]
    words = random_bits((trials.step, n), generator := seeded(), CPU)
    x = words[torch.arange(frames) % len(words)]
    message, frozen = code.split(x)
    wrong = (decoder(channel(x, generator), frozen) != message).sum(1)
    assert fused == ((wrong > 0).sum(), wrong.sum()) and fused[0] > 100


@pytest.mark.parametrize("rule", ["minsum", "minsum8"])
@pytest.mark.parametrize("noise_var", [0.7, 30])
def test_repeating_words_leaves_the_error_rate_as_it_is(rule, noise_var, monkeypatch):
    """Within four standard errors. In strong noise, many 8-bit logits tie."""
    channel, calls, trials = npl.channels.AWGN(noise_var), [], Trials.__call__
    model = npl.models.memoryless(channel, rule)
    code = npl.design_code(model, channel, 256, 128 if noise_var < 1 else 2, frames=500)

    def fer():
        return count_errors(
            npl.Decoder(code, model), Simulation(channel), seeded(), 10**5, 10**6
        ).fer

    monkeypatch.setattr(Trials, "__call__", lambda *a: calls.append(1) or trials(*a))
    fused = fer()
    monkeypatch.setattr(error_rates, "_fused", lambda *_: None)
    assert abs(fused - fer()) < 4 * (2 * fused * (1 - fused) / 10**5) ** 0.5
    assert calls and fused > 0.01


def test_the_kernel_that_is_timed_has_run_before(monkeypatch):
    """Otherwise the speed would include its compilation."""
    kernels, run = [], Call.run
    monkeypatch.setattr(Call, "run", lambda call, *a: kernels.append(call.kernel) or run(call, *a))
    decoder = npl.Decoder(npl.PolarCode(64, range(40, 64)), npl.models.analytic(BSC))
    count_errors(decoder, Simulation(BSC), seeded(0), 50, 50)
    assert len(kernels) > 1 and len(set(kernels)) == 1
