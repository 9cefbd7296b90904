"""Users' own channels, the functions without a command, and batches that fit the memory."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from host_cuda import as_a_gpu
from support import MODELS, agrees, bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.devices import frames_in_a_batch
from neuralpolar.evaluation.error_rates import count_errors
from neuralpolar.tensors import filtered

CODE = npl.PolarCode(32, [7, 11, 13, 14, 15, 19, *range(21, 32)], crc="crc6", frozen_seed=1)
AWGN = npl.channels.AWGN(0.5)


def in_numpy(x):
    return 1 - 2 * np.asarray(x, float) + np.random.normal(0, 0.5**0.5, x.shape)


def without_a_device(x):
    return 1 - 2 * x + 0.5**0.5 * torch.randn(x.shape)


def with_our_generator_on_the_host(x, generator):
    return 1 - 2 * x.cpu() + 0.5**0.5 * torch.randn(x.shape, generator=generator, device="cpu")


class WithBuffers(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("levels", torch.tensor([1.0, -1.0]))

    def forward(self, x):
        return self.levels[x.long()] + 0.5**0.5 * torch.randn_like(x)


class Subclass(npl.channels.Channel):
    def transmit(self, x, generator):
        return torch.from_numpy(in_numpy(x.numpy()))


@pytest.mark.parametrize(
    "make",
    [
        lambda _: in_numpy,
        lambda _: without_a_device,
        lambda _: with_our_generator_on_the_host,
        lambda _: WithBuffers(),
        lambda device: WithBuffers().to(device),
        lambda _: Subclass(),
    ],
)
def test_a_users_channel_works_as_it_is(device, make):
    channel, decoder = make(device), npl.Decoder(CODE, npl.models.analytic(AWGN))
    home = getattr(channel, "levels", torch.ones(1)).device
    effort = {"max_frames": 3000, "min_frame_errors": 3000}
    expected, on_the_host = (npl.simulate(decoder, own, **effort) for own in (AWGN, channel))
    found, again = (npl.simulate(decoder.to(device), channel, **effort) for _ in range(2))
    assert found.frame_errors == again.frame_errors
    assert all(agrees(own, expected.frame_errors, 3000) for own in (found, on_the_host))
    assert npl.train(channel, "mine", steps=2, test_frames=2, device=device).steps == 2
    assert getattr(channel, "levels", torch.ones(1)).device == home


@pytest.mark.parametrize(
    ("channel", "model", "message"),
    [
        (lambda x: x / x, "exact", "NaN"),
        (lambda x: x + 7, "trellis", "whole numbers 0 to 1"),
        (lambda x: x.nothing, "exact", "the channel raised AttributeError"),
    ],
)
def test_a_bad_channel_is_still_refused(device, channel, model, message):
    with pytest.raises(npl.InputError, match=message):
        npl.simulate(npl.Decoder(CODE, MODELS[model]()).to(device), channel, max_frames=100)
    with pytest.raises(npl.InputError, match=message):
        npl.design_code(MODELS[model]().to(device), channel, 32, 8, frames=100)


def test_gaussian_noise_has_the_right_law(device):
    from scipy.stats import kstest

    y = npl.channels.AWGN(1)(torch.zeros(3, 333_333, device=device), seeded(0, device)).cpu()
    assert kstest(y.flatten() - 1, "norm").pvalue > 0.01
    assert np.abs(np.corrcoef((y.flatten()[:-1] - 1).view(2, -1) ** 2)[0, 1]) < 0.006


@pytest.mark.parametrize("name", MODELS)
def test_soft_output_and_equalising_agree_with_the_cpu(device, name):
    channel, model = npl.channels.Ising(), MODELS[name]()
    code = npl.PolarCode(8, [5, 6, 7], frozen_seed=0)  # the list holds every word, so ties are moot
    y = channel(code.encode(bits(20, 3)), seeded())
    expected = npl.Decoder(code, model).soft(y).logits, npl.equalise(model, y)
    y = y.to(device)
    found = npl.Decoder(code, model).to(device).soft(y).logits, npl.equalise(model, y)
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.cpu().sigmoid(), theirs.sigmoid(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("list_size", [1, 2])
def test_a_source_code_is_exact_across_devices(device, list_size):
    source = npl.compression.SymbolSource.memoryless([0.8, 0.15, 0.05])
    code = npl.compression.OracleCode(source, 16, range(8), list_size=list_size)
    x, _ = source.sample(30, 16, seeded(0, device))
    words, expected = code.compress(x), code.compress(x.cpu())
    assert words.oracle.cpu().equal(expected.oracle)
    assert code.decompress(words).equal(x.to(torch.int8))


@pytest.mark.parametrize("list_size", [1, 4])
@pytest.mark.parametrize("name", [*MODELS, "ising-shaped", "isi"])
def test_the_host_waits_once_a_batch_and_most_memory_stays_free(
    backend, name, list_size, monkeypatch
):
    channel = npl.channels.ISI() if name == "isi" else npl.channels.Ising()
    model = MODELS[name]() if name in MODELS else None
    model = model or (npl.models.analytic(channel) if name == "isi" else npl.load(name))
    code = npl.ShapedCode(32, CODE.info_set, model.process) if model.process else CODE
    decoder = npl.Decoder(code, model, list_size).to("standin")
    backend.reset(backend.held + 2**22)
    marks = []
    source, generator = Simulation(channel), seeded(0, "standin")
    monkeypatch.setattr("neuralpolar.devices._BITS_IN_A_DRAW", 2**12)
    monkeypatch.setattr("neuralpolar.devices._MOST_BITS_IN_A_BATCH", 2**13)
    size = frames_in_a_batch(32, generator.device)
    count_errors(
        decoder,
        source,
        generator,
        3 * size,
        2**30,
        advance=lambda _: marks.append(backend.counts.waits),
    )
    assert len(marks) > 2 and set(np.diff(marks)) == {1}
    assert backend.counts.overflows == 0 and backend.counts.peak < backend.capacity - 2**21


def test_batches_are_halved_when_memory_runs_out(backend, tmp_path):
    model = npl.load("ising-trellis").to("standin")
    channel, code = npl.channels.Ising(), npl.PolarCode(64, range(60, 64), frozen_seed=0)
    np.save(tmp_path / "y.npy", channel(code.encode(sent := bits(600, 4)), seeded()))
    target, decoder = tmp_path / "back.npy", npl.Decoder(code, model)

    def decoded():
        npl.decode_file(decoder, tmp_path / "y.npy", target, device="standin", overwrite=True)
        return (np.load(target) != sent.numpy()).any(1).mean()

    jobs = {
        decoded: 0,
        lambda: npl.design_code(model, channel, 64, 4, frames=600).info_set == (59, 61, 62, 63): 0,
        lambda: npl.simulate(decoder, channel, max_frames=600).fer: 0.01,
        lambda: npl.capacity(channel, model=model, n=64, device="standin").information_rate: 0.01,
    }
    for job, tolerance in jobs.items():
        backend.reset()
        expected = job()
        backend.reset(hidden=backend.capacity - backend.held - 2**21)
        assert job() == pytest.approx(expected, abs=tolerance)
        assert backend.counts.overflows > 0
    backend.reset(hidden=backend.capacity - backend.held - 2**13)
    with pytest.raises(npl.InputError, match="out of memory for a single frame"):
        npl.simulate(decoder, channel)


def test_a_design_does_not_depend_on_the_free_memory(backend):
    model, codes = npl.models.analytic(AWGN).to("standin"), []
    for capacity in 2**26, 2**30:
        backend.reset(capacity)
        codes.append(npl.design_code(model, AWGN, 256, 100, frames=20_000))
    assert codes[0] == codes[1]


@pytest.mark.parametrize("coset", [False, True])
@pytest.mark.parametrize("has_kernels", [False, True])
def test_nor_do_the_counts(backend, monkeypatch, coset, has_kernels):
    """Not even if the memory runs out on the way."""
    monkeypatch.setattr("neuralpolar.devices._BITS_IN_A_DRAW", 2**12)
    monkeypatch.setattr("neuralpolar.evaluation.error_rates._FIRST_BITS_ON_A_GPU", 2**16)
    decoder, counts = npl.Decoder(CODE, npl.models.analytic(AWGN)).to("standin"), set()
    with as_a_gpu("standin") if has_kernels else nullcontext():
        for free, hidden in (2**28, 0), (2**20, 0), (2**28, 2**28 - 2**18):
            backend.reset(backend.held + free, hidden)
            row = npl.simulate(decoder, AWGN, min_frame_errors=120, coset=coset)
            counts.add((row.frames, row.frame_errors, row.bit_errors, row.backend))
    ((frames, *_, name),) = counts
    assert backend.counts.overflows and frames > 2**11 and (name == "cuda") == has_kernels


@pytest.mark.parametrize("name", ["exact", "trellis", "nsc", "neural_trellis"])
def test_the_kernels_take_the_devices_own_tensors_and_one_wait_a_batch(backend, name, monkeypatch):
    monkeypatch.setattr("neuralpolar.evaluation.error_rates._FIRST_BITS_ON_A_GPU", 1)
    channel, model, marks = npl.channels.Ising(), MODELS[name]().to("standin"), []
    source, generator = Simulation(channel), seeded(0, "standin")
    with as_a_gpu("standin") as card:
        decoder = npl.Decoder(npl.design_code(model, channel, 8, 3, frames=40), model, 2)
        assert "walk.cu" in card.launched
        count_errors(
            decoder,
            source,
            generator,
            300,
            300,
            False,
            lambda _: marks.append(backend.counts.waits),
        )
    assert len(marks) > 2 and set(np.diff(marks)) == {1} and decoder.backends_used == {"cuda"}


@pytest.mark.parametrize(
    "name", ["llr", "sct", "ising-nsc", "ising-trellis", "isi6-trellis", "awgn-nsc"]
)
@pytest.mark.parametrize("form", [np.asarray, torch.Tensor.tolist, torch.clone])
def test_results_come_back_to_where_the_input_was(device, name, form):
    channel, code = npl.channels.Ising(), npl.PolarCode(8, [5, 6, 7], frozen_seed=0)
    exact = {"llr": npl.models.memoryless(channel), "sct": npl.models.analytic(channel)}
    model, x = exact.get(name) or npl.load(name), code.encode(bits(4, 3))
    y, frozen = channel(x, seeded()), code.split(x)[1]
    jobs = [
        lambda y: npl.Decoder(code, model, 8).soft(y, form(frozen)).logits.sigmoid(),
        lambda y: npl.Decoder(npl.PolarCode(8, [7]), model)(y),
        lambda y: npl.BeliefPropagation(code, npl.Equalising(model)).message_logits(y).sigmoid(),
        lambda y: npl.equalise(model, y).sigmoid(),
        lambda y: npl.posteriors(model, form(x), y).sigmoid(),
        lambda y: npl.training_loss(model, form(x), y),
        lambda y: model.soft_decision(model.check_node(*model.embed(y).unbind(1)[:2])).sigmoid(),
    ]
    with torch.no_grad():
        expected = [job(y) for job in jobs]
        model.to(device)
        for job, wanted in zip(jobs, expected, strict=True):
            torch.testing.assert_close(job(form(y)), wanted, rtol=0, atol=2e-3, check_dtype=False)
        model.cpu()
        assert all(job(y.to(device)).device.type == device for job in jobs)


@pytest.mark.parametrize("name", ["equalised", "isi-nsc"])
def test_the_kernels_leave_most_memory_free(backend, name, monkeypatch):
    monkeypatch.setattr("neuralpolar.backends.cuda.decoder._LITTLE_MEMORY", 0)
    channel, code = npl.channels.ISI(3), npl.PolarCode(32, [31])
    model = npl.load(name) if "nsc" in name else npl.Equalising(npl.models.analytic(channel))
    y = channel(code.encode(bits(200, 1)), seeded())
    expected, decoder = npl.Decoder(code, model, backend="torch")(y), npl.Decoder(code, model)
    with as_a_gpu("standin") as card:
        decoder.to("standin")(y[:1])
        backend.reset(backend.held + 2**21)
        card.launched.clear()
        assert decoder(y).equal(expected) and len(card.launched) > ("nsc" in name)
    assert backend.counts.overflows == 0 and backend.counts.peak < backend.capacity - 2**20


def test_constraints_and_the_whole_list(device):
    code = npl.PolarCode(16, [3, 7, 11, 13, 14, 15], constraints={5: [3], 12: [3, 7]})
    message = bits(20, code.k)
    y = AWGN(x := code.encode(message), seeded(0))
    decoder = npl.Decoder(code, npl.models.analytic(AWGN), 4)
    expected = decoder.paths(y)
    assert code.encode(message.to(device)).cpu().equal(x)
    paths = decoder.to(device).paths(y.to(device))
    assert paths.messages.cpu().equal(expected.messages)
    torch.testing.assert_close(paths.metrics.cpu(), expected.metrics, atol=1e-3, rtol=1e-3)


def test_filters_keep_single_precision(device):
    values, taps = torch.randn(64, 16, 512), torch.randn(4, 16, 9)
    expected = torch.nn.functional.conv1d(values.double(), taps.double())
    errors = filtered(values.to(device), taps.to(device)).cpu() - expected
    assert errors.norm() < 1e-5 * expected.norm()
