"""The `meta` device has no values, so it exposes stray CPU tensors and host synchronisation."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import MODELS, bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Samples
from neuralpolar.training.losses import batch_loss

CODE = npl.PolarCode(32, [7, 11, 13, 14, 15, 19, *range(21, 32)], crc="crc6", frozen_seed=1)
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("list_size", [1, 4])
def test_encoding_sending_and_decoding_on_meta(name, list_size):
    model = MODELS[name]().to("meta")
    x = CODE.encode(bits(3, CODE.k).to("meta"))
    y = npl.channels.Ising()(x)
    decoded = npl.Decoder(CODE, model, list_size)(y)
    assert decoded.is_meta and decoded.shape == (3, CODE.k)
    assert npl.posteriors(model, x, y).is_meta


@pytest.mark.parametrize("name", ["AWGN", "BEC", "BSC", "GilbertElliott", "ISI", "Trapdoor"])
def test_exact_models_on_meta(name):
    channel, x = getattr(npl.channels, name)(), bits(3, 32).to("meta")
    assert npl.Decoder(CODE, npl.models.analytic(channel), 2)(channel(x)).is_meta


@pytest.mark.parametrize("teacher", [None, "nsc", "neural_trellis"])
@pytest.mark.parametrize("name", ["nsc", "neural_trellis"])
def test_training_losses_on_meta(name, teacher):
    model, x = MODELS[name]().to("meta"), bits(3, 8).to("meta", torch.int8)
    batch_loss(model, Samples(x, x.float()), teacher and MODELS[teacher]().to("meta")).backward()
    assert all(weights.grad.is_meta for weights in model.parameters())


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=needs_gpu)])
def test_shaped_codes_and_their_losses_on_other_devices(device):
    process, channel = npl.InputProcess.markov(0.3), npl.channels.Ising()
    code = npl.ShapedCode(32, CODE.info_set, process, shaping="most_likely")
    x = code.encode(bits(3, code.k).to(device, torch.int8))
    assert x.is_meta or x.cpu().equal(code.encode(bits(3, code.k).to(torch.int8)))
    exact = npl.models.analytic(channel, process)
    for model in exact, npl.models.NSC(process=process), npl.models.NeuralTrellis(process=process):
        assert npl.Decoder(code, model.to(device), 2)(channel(x)).device.type == device
        assert model is exact or batch_loss(model, Samples(x, x.float())).device.type == device


@needs_gpu
@pytest.mark.parametrize("backend", ["cuda", "torch"])
@pytest.mark.parametrize("name", ["llr", "sct", "isi-trellis", "isi-nsc"])
@pytest.mark.parametrize(("list_size", "adaptive"), [(1, False), (4, False), (4, True)])
def test_a_cuda_graph_replays_the_cpus_decisions(backend, name, list_size, adaptive):
    channel = npl.channels.ISI()
    exact = {"llr": npl.models.memoryless(channel), "sct": npl.models.analytic(channel)}
    model = exact.get(name) or npl.load(name)
    received = channel(CODE.encode(bits(200, CODE.k)), generator=seeded())
    expected = npl.Decoder(CODE, model, list_size, "torch", adaptive=adaptive)(received)
    decoder = npl.Decoder(CODE, model.cuda(), list_size, backend, adaptive=adaptive)
    decoder(y := torch.ones_like(received, device="cuda"))
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        decoded = decoder(y)
    y.copy_(received)
    graph.replay()
    assert (decoded.cpu() != expected).any(1).sum() < 2


@needs_gpu
def test_the_kernels_run_on_the_current_stream_of_any_thread():
    decoder, y = npl.Decoder(CODE, npl.models.LLR(), 4, "cuda"), torch.randn(5000, 32)

    def decode(scale):
        with torch.cuda.stream(torch.cuda.Stream()):
            return decoder(scale * y.cuda()).cpu()

    expected = [decoder(scale * y) for scale in (1, -2)]
    with ThreadPoolExecutor(2) as pool:
        assert all(map(torch.equal, pool.map(decode, (1, -2)), expected))


def test_an_adaptive_list_has_fixed_shapes_where_values_cannot_be_read(monkeypatch):
    decoder = npl.Decoder(CODE, npl.models.LLR(), 6, adaptive=True)
    expected = decoder.checked(y := torch.randn(200, 32, generator=seeded()))
    monkeypatch.setattr("neuralpolar.decoding.walker.is_readable", lambda _: False)
    decoded = decoder.checked(y)
    assert decoded.message.equal(expected.message) and decoded.passed.equal(expected.passed)
    assert decoder(y.to("meta")).shape == expected.message.shape


@needs_gpu
def test_the_commands_on_cuda(cli):
    trained = cli("train model=neural_trellis trainer.steps=300 device=cuda out=a").result("a")
    assert trained["information_rate"] > 0.43
    run = cli("compare checkpoint=a/model.safetensors code.n=64 code.k=16 device=cuda out=b")
    assert run.result("b")["results"][-1]["fer"] < 0.03
