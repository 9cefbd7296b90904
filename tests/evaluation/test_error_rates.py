import pytest
from scipy.stats import binomtest
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.devices import using_threads
from neuralpolar.evaluation import compiled_trials, error_rates
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.recordings.capture import Capture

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
@pytest.mark.parametrize(("n", "frames", "threads"), [(32, 70_001, 1), (512, 5003, 3)])
def test_the_fused_loop_counts_the_same_errors(rule, n, frames, threads, monkeypatch):
    channel, calls, trials = npl.channels.AWGN(0.7), [], compiled_trials.Trials.__call__
    model = npl.models.memoryless(channel, rule)
    decoder = npl.Decoder(npl.design_code(model, channel, n, n // 2, frames=500), model)

    def counts():
        found = npl.simulate(
            decoder, channel, coset=True, max_frames=frames, min_frame_errors=2**30
        )
        return found.frames, found.frame_errors, found.bit_errors

    monkeypatch.setattr(error_rates, "_MOST_FUSED_BITS", error_rates._MOST_BITS_IN_A_BATCH)
    monkeypatch.setattr(compiled_trials.Trials, "__call__", lambda *own: calls.append(1) or trials(*own))
    with using_threads(threads):
        fused = counts()
    monkeypatch.setattr(error_rates, "_fused", lambda *_: None)
    assert calls and fused == counts() and fused[1] > 100
