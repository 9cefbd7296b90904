"""Other programs' vectors and error rates. `experiments/reference_curves.py` has longer runs."""

import numpy as np
import pytest
from support import agrees, outside_data, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.evaluation.error_rates import count_errors


def measure(decoder, channel, frames):
    return count_errors(decoder, Simulation(channel), seeded(1), frames, frames)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["P_128_37", "P_128_110", "P_256_128"])
def test_sionnas_sc_vectors(name, backend):
    mask, llr, expected = (
        np.load(outside_data(f"sc-vectors/{name}_{part}.npy")) for part in ("Avec", "Lch", "uhat")
    )
    code = npl.PolarCode(mask.size, np.flatnonzero(mask), order="natural")
    found = npl.Decoder(code, npl.models.LLR(), backend=backend)(-llr)
    assert found.tolist() == expected.tolist()


@pytest.mark.parametrize(("ebn0_db", "errors", "frames"), [(2.0, 1371, 13400), (2.5, 501, 31983)])
def test_aff3cts_5g_curve(ebn0_db, errors, frames):
    order = outside_data("aff3ct/5G_N1024.pc").read_text().split()[3:]
    code = npl.PolarCode(1024, map(int, order[:512]), order="natural")
    channel = npl.channels.AWGN(ebn0_db=ebn0_db, rate=0.5)
    decoder = npl.Decoder(code, npl.models.memoryless(channel, "minsum"))
    assert agrees(measure(decoder, channel, 10_000), errors, frames)


def test_aff3cts_list_curve():
    channel = npl.channels.AWGN(ebn0_db=1.3, rate=0.5)
    code = npl.design_code(
        npl.models.analytic(channel), channel, 2048, 1024, crc="crc32", frames=8000
    )
    decoder = npl.Decoder(code, npl.models.memoryless(channel, "minsum"), list_size=8)
    assert agrees(measure(decoder, channel, 1000), 221, 2107)


@pytest.mark.parametrize(
    ("channel", "n", "k", "errors", "frames"),
    [
        (npl.channels.Ising(), 64, 16, 456, 40_000),
        (npl.channels.Ising(), 256, 80, 1739, 40_000),
        (npl.channels.Trapdoor(), 256, 64, 236, 20_000),
    ],
)
def test_trellis_error_rates(channel, n, k, errors, frames):
    model = npl.models.analytic(channel)
    code = npl.design_code(model, channel, n, k, frames=10_000)
    assert agrees(measure(npl.Decoder(code, model), channel, 10_000), errors, frames)
