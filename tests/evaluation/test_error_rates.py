import pytest
from scipy.stats import binomtest
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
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
