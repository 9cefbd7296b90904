"""Every command, with every kind of model, code and channel."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from simulated_link import SimulatedLink
from support import ROOT

import neuralpolar as npl

BRIEF = "trainer.validation_frames=4 trainer.validation_n=64 trainer.test_frames=4"
SMALL = "code.n=32 code.k=8 code.design_frames=500"
FEW = "max_frames=300 min_frame_errors=300"
CHANNELS = {file.stem for file in ROOT.glob("configs/channel/*.yaml")}
TABLES = "channel.emission=[[[1,0],[0.1,0.9]]] channel.transition=[[1]]"


@pytest.fixture(autouse=True)
def _short_speed_trials(monkeypatch):
    monkeypatch.setattr("neuralpolar.workflows.stages.TEST_LENGTH", 32)


def agree(cli, line, device):
    """The samples differ from the CPU's, so the counts agree within their sampling error."""
    rows = [
        cli(f"{line} device={own} out={i}").result(str(i)) for i, own in enumerate((device, "cpu"))
    ]
    assert rows[0]["device"] == device
    for ours, theirs in zip(rows[0]["results"], rows[1]["results"], strict=True):
        mean = (ours["fer"] + theirs["fer"]) / 2
        spread = (2 * mean * (1 - mean) / ours["frames"]) ** 0.5
        assert abs(ours["fer"] - theirs["fer"]) <= 4.5 * spread + 0.02, ours["label"]


@pytest.mark.parametrize(
    "channel",
    [
        *sorted(CHANNELS - {"capture", "custom", "finite_state", "ofdm", "reads"}),
        f"finite_state {TABLES}",
        "bsc channel.p=1e-5",
        "rayleigh channel.doppler=0.01",
    ],
)
def test_exact_decoders_on_every_channel(cli, device, channel):
    agree(cli, f"compare channel={channel} {SMALL} {FEW}", device)


@pytest.mark.parametrize(
    "keys",
    [
        f"channel=awgn {SMALL} check_node=minsum list_size=[1,4] code.crc=crc6",
        f"channel=awgn {SMALL} check_node=minsum8 code.systematic=true",
        f"channel=awgn {SMALL} list_size=4 adaptive=true code.crc=crc16 channel.noise_var=0.3",
        f"channel=awgn {SMALL} decoders=[bp] iterations=5",
        f"channel=awgn {SMALL} code.convolution=0o133 list_size=2",
        f"channel=awgn {SMALL} code.max_column_weight=8",
        f"channel=awgn {SMALL} code.max_column_weight=8 code.scheme=adrs",
        "channel=awgn code=nr code.k=20 code.n=70 list_size=2",
        "channel=isi decoders=[equalised,sct] code.n=27 code.k=12 code.design_frames=500",
        f"channel=isi channel.memory=3 decoders=[sct] {SMALL} list_size=2",
        f"channel=ising input=markov input.flip=0.3 decoders=[sct] {SMALL} list_size=[1,2]",
        f"channel=qam channel.esn0_db=7 {SMALL} code.mean_power=0.6 list_size=[1,2]",
        f"channel=pam channel.esn0_db=5 {SMALL} code.multilevel=true code.crc=crc6 list_size=2",
        f"channel=asymmetric_erasure input=bernoulli {SMALL}",
        f"channel=deletion channel.p=0.02 {SMALL} code.guard_n0=3",
        "checkpoint=ising-nsc decoders=[neural] code.n=28 code.k=6 code.design_frames=500",
        f"checkpoint=[ising-trellis,ising-shaped] decoders=[neural] {SMALL}",
        f"checkpoint=[isi6-trellis,isi6-nsc] decoders=[neural] {SMALL}",
    ],
)
def test_every_kind_of_code_and_decoder(cli, device, keys):
    agree(cli, f"compare {keys} {FEW}", device)


@pytest.mark.parametrize(
    "keys",
    [
        "model=neural_trellis",
        "model=nsc channel=isi",
        "model=nsc_paper teacher=ising-trellis",
        "model=nsc channel=qam trainer.tutor=false",
        "model=mine channel=bsc",
        "model=dine trainer.dine_steps=2 trainer.tutor=false",
        "model=neural_drift channel=deletion trainer.batch_size=4",
        "model=neural_drift channel=dna trainer.batch_size=4 trainer.n=32",
        "model=neural_trellis model.states=2 input=learned input.steps=2",
    ],
)
def test_training_resuming_and_decoding(cli, device, keys):
    line = f"train {keys} {BRIEF} trainer.max_states=4 device={device} out=a"
    assert cli(f"{line} trainer.steps=2").result("a")["steps"] == 2
    assert cli(f"train resume=a trainer.steps=3 device={device}").result("a")["steps"] == 3
    model, x = npl.load("a/model.safetensors"), torch.zeros(2, 16)
    y = {"qam": npl.channels.QAM(), "deletion": npl.channels.Deletion()}
    y["dna"] = npl.channels.InsertionDeletion(bits_per_symbol=2, reads=3)
    y = next((y[name] for name in y if name in keys), npl.channels.Ising())(x)
    with torch.no_grad():
        expected = npl.posteriors(model, x, y)
        found = npl.posteriors(model.to(device), x.to(device), y.to(device)).cpu()
    torch.testing.assert_close(found.clamp(-20, 20), expected.clamp(-20, 20), rtol=0.01, atol=0.01)


def test_a_model_learns(cli, device):
    sizes = "model.states=2 model.window=0 model.hidden=8 model.layers=1 trainer.test_frames=32"
    steps = "trainer.steps=120 trainer.learning_rate=0.05 trainer.n=16 trainer.batch_size=128"
    run = cli(f"train model=neural_trellis {sizes} {steps} device={device} out=a")
    assert run.result("a")["information_rate"] > 0.42  # of 0.4504; without memory, 0.19


@pytest.mark.parametrize("estimator", ["exact", "decoder", "mine", "dine"])
def test_capacity(cli, device, estimator):
    frames = 32 if estimator == "exact" else 2
    run = cli(f"capacity estimator={estimator} steps=2 frames={frames} device={device} out=a")
    rate = run.result("a")["information_rate"]
    assert rate == pytest.approx(0.45, abs=0.04) if estimator == "exact" else abs(rate) < 1


@pytest.mark.parametrize("model", ["ising-trellis", "ising-shaped"])
def test_a_file_goes_there_and_back(cli, device, model):
    Path("file").write_bytes(content := bytes(range(100)))
    for number, line in enumerate(
        [
            f"design checkpoint={model} code.n=256 code.k=48 code.design_frames=300",
            "convert code.path=0/code.json target=code.json",
            "encode code.path=code.json source=file target=x.npy",
            "transmit channel=ising source=x.npy target=y.npy",
            f"decode code.path=code.json checkpoint={model} source=y.npy target=back",
        ]
    ):
        cli(f"{line} device={device} out={number}").result(str(number))
    assert Path("back").read_bytes() == content


def test_a_recording_from_training_to_a_file(cli, device):
    link = SimulatedLink(4, True, 20, (1, 0.3j), samples=2, ppm=40)
    np.savez("link.npz", x=(x := link.symbols(12_000)), y=link(x).astype(complex))
    Path("file").write_bytes(content := bytes(range(200)))
    model, capture = "checkpoint=0/model.safetensors", "channel=capture channel.path=link.npz"
    for number, line in enumerate(
        [
            f"train {capture} model=neural_trellis trainer.steps=2 {BRIEF}",
            f"design {model} code.n=128 code.k=80 code.design_frames=300",
            f"compare {model} code.path=1/code.json",
            f"encode {model} code.path=1/code.json preamble=true source=file target=x.npy",
        ]
    ):
        cli(f"{line} device={device} out={number}").result(str(number))
    assert json.loads(Path("0/result.json").read_text())["information_rate"] > 0.97
    np.save("y.npy", link(np.load("x.npy"), seed=1))
    line = f"decode {model} code.path=1/code.json preamble=true source=y.npy target=back"
    cli(f"{line} device={device} out=4").result("4")
    assert Path("back").read_bytes() == content


@pytest.mark.parametrize(
    ("levels", "keys"),
    [
        ([-3, -1, 1, 3], "code.k=30 code.mean_power=0.6 code.list_size=2"),
        ([-3, -1, -1, -1, 1, 1, 1, 3], "code.k=24"),
        ([-5, -3, -1, 1, 3, 5], "code.k=16"),
        ([-1, 1], "code.target_fer=0.1"),
    ],
)
def test_codes_for_recorded_levels(cli, device, levels, keys):
    x = (rng := np.random.default_rng(0)).choice(levels, 12_000)
    np.savez("link.npz", x=x, y=x + rng.normal(0, 0.35, len(x)))
    model, capture = "checkpoint=0/model.safetensors", "channel=capture channel.path=link.npz"
    sizes = "model=neural_trellis model.states=1 model.window=0 model.hidden=8 model.layers=1"
    for number, line in enumerate(
        [
            f"train {capture} {sizes} trainer.steps=2 {BRIEF}",
            f"design {model} code.n=64 {keys} code.design_frames=300",
            f"compare {model} code.path=1/code.json {FEW}",
        ]
    ):
        result = cli(f"{line} device={device} out={number}").result(str(number))
    assert result["results"][0]["fer"] < 0.2


@pytest.mark.parametrize("pilots", ["[1]", "null"])
def test_ofdm_slots(cli, device, pilots):
    link = f"channel=ofdm channel.symbols=4 channel.carriers=32 channel.pilots={pilots}"
    sizes = "model=neural_trellis model.states=1 model.window=0 model.hidden=8 model.layers=1"
    cli(f"train {link} {sizes} trainer.steps=2 {BRIEF} device={device} out=a").result("a")
    code = "code.n=128 code.k=70 code.crc=crc6 code.design_frames=300"
    cli(f"design checkpoint=a/model.safetensors {code} device=cpu out=b").result("b")
    agree(cli, f"compare checkpoint=a/model.safetensors code.path=b/code.json {FEW}", device)


def test_shards_merge(cli, device):
    for shard in 0, 1:
        cli(f"compare {SMALL} {FEW} shard={shard} shards=2 device={device} out=s/{shard}")
    assert cli(f"merge source=s device={device} out=a").result("a")["results"][0]["frames"] == 300


@pytest.mark.parametrize("keys", ["", "law=gilbert_elliott", "scheme=syndrome"])
def test_compression_gives_the_same_bytes(cli, device, keys):
    content = np.packbits(np.random.default_rng(0).random(800) < 0.03).tobytes()
    Path("file").write_bytes(content), Path("side").write_bytes(content[:-1] + b"1")
    for own in device, "cpu":
        cli(f"compress {keys} source=file target={own}.z device={own} out={own}").result(own)
    assert Path(f"{device}.z").read_bytes() == Path("cpu.z").read_bytes()
    side = "side=side" * ("syndrome" in keys)
    cli(f"decompress {side} source=cpu.z target=back device={device} out=a").result("a")
    assert Path("back").read_bytes() == content
