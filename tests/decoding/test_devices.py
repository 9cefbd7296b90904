"""The `meta` device has no values, so it exposes stray CPU tensors and host synchronisation."""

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
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("list_size", [1, 4])
def test_cuda_agrees_with_the_cpu(name, list_size):
    channel = npl.channels.ISI(memory=1)
    exact = {"exact": npl.models.LLR(), "minsum": npl.models.LLR("minsum")}
    model = {**exact, "trellis": npl.models.analytic(channel)}.get(name) or MODELS[name]()
    y = channel(CODE.encode(bits(200, CODE.k)), generator=seeded())
    decoder = npl.Decoder(CODE, model, list_size)
    on_cpu = decoder(y)
    assert (decoder.cuda()(y.cuda()).cpu() == on_cpu).all(1).float().mean() > 0.97


@needs_gpu
@pytest.mark.parametrize("list_size", [1, 4])
def test_a_cuda_graph_captures_the_decoder(list_size):
    decoder, y = npl.Decoder(CODE, npl.models.LLR(), list_size), torch.zeros(8, 32, device="cuda")
    decoder(y)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        decoded = decoder(y)
    y.normal_(generator=seeded(device="cuda"))
    graph.replay()
    assert decoded.equal(decoder(y))


@needs_gpu
def test_the_commands_on_cuda(cli):
    trained = cli("train model=neural_trellis trainer.steps=300 device=cuda out=a").result("a")
    assert trained["information_rate"] > 0.43
    run = cli("compare checkpoint=a/model.safetensors code.n=64 code.k=16 device=cuda out=b")
    assert run.result("b")["results"][-1]["fer"] < 0.03
