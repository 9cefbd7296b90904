"""`ldpc` in a comparison, against Sionna's own link."""

import sys
from importlib.util import find_spec

import pytest
from support import agrees, bits, seeded

import neuralpolar as npl

needs_sionna = pytest.mark.skipif(not find_spec("sionna"), reason="Sionna is not installed")


def sionnas_errors(n, k, frames, logits_of, iterations=100):
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder, message = LDPC5GEncoder(k, n, device="cpu"), bits(frames, k).float()
    decoded = LDPC5GDecoder(encoder, num_iter=iterations, device="cpu")(logits_of(encoder(message)))
    return int((decoded != message).any(1).sum())


@needs_sionna
@pytest.mark.parametrize(
    ("n", "frames"), [(48, 600), pytest.param(256, 6000, marks=pytest.mark.long)]
)
def test_on_awgn_it_has_sionnas_error_rate(cli, n, frames):
    from sionna.phy import channel, config, mapping, utils

    config.seed, noise = 1, utils.ebnodb2no(1.5, 2, 0.5)
    mapper, demapper = mapping.Mapper("qam", 2), mapping.Demapper("app", "qam", 2)
    errors = sionnas_errors(
        n, n // 2, frames, lambda x: demapper(channel.AWGN()(mapper(x), noise), noise)
    )
    line = f"channel=awgn channel.ebn0_db=1.5 code.n={n} code.rate=0.5 code.design_frames=500"
    effort = f"max_frames={frames} min_frame_errors={frames} list_size=[1,2]"
    rows = cli(f"compare {line} {effort} decoders=[sc,ldpc] out=a").result("a")["results"]
    assert [(row["decoder"], row["k"]) for row in rows] == [("sc", n // 2)] * 2 + [("ldpc", n // 2)]
    assert agrees(npl.merge("a")[2], errors, frames) and 0.1 < errors / frames < 0.6


@needs_sionna
@pytest.mark.long
def test_it_takes_the_models_logits_or_else_the_exact_trellis(cli):
    channel, effort = npl.channels.ISI(), {"max_frames": 1500, "min_frame_errors": 1500}
    exact, wrong = npl.models.analytic(channel), npl.models.memoryless(channel)
    errors = sionnas_errors(
        128, 80, 1500, lambda x: npl.equalise(exact, channel(x, generator=seeded()))
    )
    assert npl.compare(channel, "ldpc", 128, 80, **effort)[0].frame_errors < errors / 2
    assert npl.compare(channel, [wrong, "ldpc"], 128, 80, design_frames=200)[1].fer > 0.9
    line = "compare channel=isi decoders=[ldpc] code.n=128 code.k=80 checkpoint=awgn-trellis out=a"
    assert cli(line).result("a")["results"][0]["fer"] > 0.9 > 2 * errors / 1500


@needs_sionna
@pytest.mark.long
@pytest.mark.parametrize("interleaver", [False, True])
def test_a_recording_gives_the_simulators_error_rate(interleaver):
    channel, x = npl.channels.AWGN(0.7), bits(64 * 4000)
    capture = npl.Capture(x, channel(x, generator=seeded()), (0.1, 0.1, 0.8))
    options = {"min_frame_errors": 10**4, "max_frames": 3000, "interleaver": interleaver}
    decoders = [npl.models.analytic(channel), "ldpc"]
    recorded = npl.compare(capture, decoders, 64, 32, **options)[1]
    (simulated,) = npl.compare(channel, "ldpc", 64, 32, **options)
    assert agrees(recorded, simulated.frame_errors, simulated.frames) and 0.05 < recorded.fer < 0.6


@needs_sionna
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("code.k=8", "5G has no LDPC code with n=64 and k=8"),
        ("code.k=63", "rates up to 0.95"),
        ("code.target_fer=0.1", "give k or a rate"),
        ("code.k=20 input=bernoulli", "use input=uniform"),
    ],
)
def test_bad_requests(cli, line, cause):
    done = cli(f"compare channel=bsc decoders=[sc,ldpc] code.n=64 {line}")
    assert done.status == 1 and cause in done.err and "errors/frames" not in done.out


def test_without_sionna_the_error_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    done = cli("compare channel=awgn decoders=[sc,ldpc]")
    assert done.status == 1 and "pip install 'neuralpolar[ldpc]'" in done.err


@needs_sionna
def test_it_is_refused_where_it_would_ignore_memory():
    with pytest.raises(npl.InputError, match="add checkpoint"):
        npl.compare(npl.channels.MANoise(), "ldpc", 64, 32)


@needs_sionna
@pytest.mark.long
@pytest.mark.parametrize(
    ("channel", "decoders", "n", "k", "frames", "most"),
    [
        # A separate turbo receiver has 0.04 and 0.15 here, and one pass has 0.27 on the first.
        (npl.channels.ISI(), [], 1024, 740, 400, 0.05),
        (npl.channels.Ising(), ["ising-trellis"], 1024, 340, 200, 0.2),
        (npl.channels.Ising(), ["ising-nsc"], 1024, 340, 200, 0.2),
        # Sionna's own chain has 0.05 with 20 iterations.
        (npl.channels.QAM(64, noise_var=10**-1.26), [], 1536, 896, 300, 0.03),
        (npl.channels.AWGN(1.9), [], 16384, 4000, 8, 0),
        (npl.channels.AWGN(1.5), [], 16384, 4500, 8, 0),
        (npl.channels.AWGN(3), [], 1000, 100, 50, 0.05),
    ],
)
def test_the_rival_is_strong(channel, decoders, n, k, frames, most):
    effort = {"max_frames": frames, "design_frames": 50}
    assert npl.compare(channel, [*decoders, "ldpc"], n, k, **effort)[-1].fer <= most
