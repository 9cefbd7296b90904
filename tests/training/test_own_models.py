"""A researcher's own model, and one that was trained on another link."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from host_cuda import as_a_gpu
from support import bits, seeded
from torch import nn

import neuralpolar as npl
from neuralpolar.channels import AWGN, ISI, QAM, Ising
from neuralpolar.channels.sources import Simulation
from neuralpolar.evaluation.information_rate import information_rate
from neuralpolar.seeds import Purpose, stream
from neuralpolar.tensors import device_of

BRIEF = {"validation_frames": 8, "validation_n": 128, "test_frames": 16}
pytestmark = pytest.mark.filterwarnings("ignore:the model finds no information")


class Own(npl.models.Model):
    """The four functions, and nothing else."""

    def __init__(self, size=4):
        super().__init__()
        self.e, self.h = nn.Linear(1, size), nn.Linear(size, 1)
        self.f, self.g = nn.Bilinear(size, size, size), nn.Linear(size, size)
        self.twin_of_g = self.g
        self.signs = torch.tensor([1.0, -1.0])  # no buffer, so in no file

    def embed(self, y, wide=False):
        return self.e(y.float()[..., None])

    def check_node(self, left, right):
        return self.f(left.tanh().contiguous(), right.tanh().contiguous())

    def bit_node(self, left, right, bit):
        return self.g(right + left * self.signs.to(bit.device)[bit.long()][..., None])

    def soft_decision(self, embedding):
        return self.h(embedding)[..., 0]


class Recurrent(npl.models.NSC):
    def __init__(self, units=4, **options):
        super().__init__(2 * units, 8, 1, **options)
        self.gru = nn.GRU(1, units, batch_first=True, bidirectional=True)

    def embed(self, y, wide=False):
        return 3 * self.gru(y.float()[..., None])[0]


class Attending(npl.models.NSC):
    def __init__(self):
        super().__init__(8, 8, 1)
        layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.5, batch_first=True)
        self.encoder = nn.Sequential(nn.Linear(1, 8), nn.TransformerEncoder(layer, 1))

    def embed(self, y, wide=False):
        return self.encoder(y.float()[..., None])


class OwnReader(npl.models.NeuralTrellis):
    def __init__(self, **options):
        super().__init__(2, **options)
        self.reader = nn.Sequential(nn.Unflatten(1, (-1, 1)), nn.Linear(1, 8))


class OwnSections(npl.models.NeuralTrellis):
    def embed(self, y, wide=False):
        return 5 * super().embed(y, wide).square()


class OwnLogits(npl.models.LLR):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(-1.0))

    def embed(self, y, wide=False):
        return self.gain * y.float()


@pytest.mark.parametrize("make", [lambda: Own(3), lambda: Recurrent(3), OwnReader, OwnLogits])
def test_it_trains_resumes_saves_loads_and_compares(make, tmp_path):
    options = BRIEF | {"n": 16, "validate_every": 5, "learning_rate": 0.02}
    options |= {
        "validation_n": 16,
        "validation_frames": 64,
    }  # so few steps tell only at that length
    first = npl.train(AWGN(), make(), steps=10, out=tmp_path, **options)
    run = npl.train(AWGN(), resume=tmp_path, steps=40)
    assert run.steps == 40 and run.history[:2] == first.history
    assert type(run.model) is type(first.model) and run.history[-1][1] > first.history[-1][1]

    loaded = npl.load(path := tmp_path / "model.safetensors", device_of(run.model))
    y = AWGN()(x := bits(5, 16), seeded())
    assert npl.posteriors(loaded, x, y).equal(npl.posteriors(run.model, x, y))
    rows = npl.compare(AWGN(), [path, run.model], 16, design_frames=200, max_frames=200)
    assert rows[0].bit_errors == rows[1].bit_errors


def test_validation_goes_without_dropout():
    run = npl.train(AWGN(), Attending(), steps=4, validate_every=2, learning_rate=1e-30, **BRIEF)
    generator = stream(0, Purpose.VALIDATION, device_of(run.model))
    rate = information_rate(run.model, Simulation(AWGN()), 128, 8, generator).information_rate
    assert rate == pytest.approx(run.history[0][1], abs=1e-5)


def test_a_model_on_a_recording_keeps_its_front_end(tmp_path):
    x = np.random.default_rng(0).choice([-1.0, 1.0], 20_000)
    y = np.repeat(-x, 2) + np.random.default_rng(1).normal(0, 0.5, 40_000)
    capture = npl.Capture(x, np.roll(y, 11))

    class Fitting(OwnLogits):
        def __init__(self, layout):
            super().__init__()
            self.layout, self.taps = layout, nn.Linear(layout.real_values, 1)

        def embed(self, y, wide=False):
            return self.taps(y.float().reshape(*y.shape[:2], -1))[..., 0]

    run = npl.train(capture, Fitting, steps=100, learning_rate=0.2, out=tmp_path, **BRIEF)
    loaded = npl.load(tmp_path / "model.safetensors")
    assert run.information_rate > 0.9 and loaded.front_end.is_like(run.model.front_end)


@pytest.mark.parametrize(
    "make", [Recurrent, Attending, OwnReader, lambda: OwnSections(2), OwnLogits]
)
def test_another_e_keeps_the_kernels(make):
    model, code = make().eval(), npl.PolarCode(32, range(12, 32))
    for weights in model.parameters():
        nn.init.normal_(weights, std=1.5 / max(weights.shape[-1:] or [1]) ** 0.5)
    y = torch.randn(12, 32, generator=seeded())
    expected = npl.Decoder(code, model, 2, "torch")(y)
    assert npl.Decoder(code, model, 2, "numba")(y).equal(expected)
    with as_a_gpu():
        assert (npl.Decoder(code, model, 2, "cuda")(y) != expected).any(1).sum() <= 1


def test_the_commands_take_it(cli):
    Path("mine/model").mkdir(parents=True)
    source = Path(__file__).read_text()
    Path("own_model.py").write_text(
        "import torch\nfrom torch import nn\nimport neuralpolar as npl\n"
        + source[source.index("class Own(") : source.index("class Recurrent")]
    )
    Path("mine/model/own.yaml").write_text("_target_: own_model.Own\nsize: 3")
    brief = "trainer.validation_frames=2 trainer.validation_n=32 trainer.test_frames=2"
    cli(f"train --config-dir mine channel=awgn model=own trainer.steps=2 {brief} out=a").result("a")
    assert cli("train resume=a imports=[own_model] trainer.steps=4").result("a")["steps"] == 4
    line = "compare checkpoint=a/model.safetensors imports=[own_model] code.n=16 max_frames=9 out=b"
    assert cli(f"{line} code.design_frames=99").result("b")["results"][-1]["label"] == "Own"

    stored = torch.load("a/last.ckpt", weights_only=True)
    stored["neuralpolar"]["options"]["size"] = {"_target_": "os.getpid"}
    torch.save(stored, "a/last.ckpt")
    assert cli("train resume=a imports=[own_model] trainer.steps=5").status == 1


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Wrapping(Own):
        def __init__(self, inner):
            super().__init__()

    changed = npl.models.NSC()
    changed.reader = nn.Linear(1, 16)
    for model, cause in [
        (Wrapping(nn.Tanh()), "its argument inner is a Tanh"),
        (changed, "its constructor does not make it again"),
        (npl.models.LLR(), "files hold"),
    ]:
        with pytest.raises(npl.InputError, match=cause):
            npl.save(model, tmp_path / "model.safetensors")
    assert not list(tmp_path.iterdir())


def test_a_class_is_found_again_once_its_script_is_a_module(tmp_path):
    def defined(module):
        return type("Moving", (Own,), {"__module__": module})

    npl.save((script := defined("__main__"))(5), path := tmp_path / "model.safetensors")
    script.__module__ = script.__qualname__ = "gone"
    with pytest.raises(npl.InputError, match="must be imported first"):
        npl.load(path)
    kind = defined("script")
    assert type(loaded := npl.load(path)) is kind and loaded.h.in_features == 5


def recording(echo, gain=1, seed=0):
    random = np.random.default_rng(seed)
    x = random.choice([-3, -1, 1, 3], (30_000, 2)) @ [1, 1j]
    noise = random.normal(0, 0.45, (len(x), 2)) @ [1, 1j]
    return npl.Capture(x, gain * (x + echo[1] * np.roll(x, echo[0]) + noise))


def echoing(echo):
    def channel(x, generator):
        y = QAM(16, 0.03)(x, generator)
        return y + echo * y.roll(1, 1)

    return channel


@pytest.mark.parametrize(
    ("model", "first", "second"),
    [
        ("neural_trellis", lambda: recording((1, 0.3j)), lambda: recording((7, -0.4), 50, 1)),
        ("nsc", lambda: echoing(0.4j), lambda: echoing(-0.4)),  # one name for both
    ],
)
@pytest.mark.long
def test_fine_tuning_refits_the_equaliser(model, first, second):
    options = BRIEF | {"steps": 10, "tutor": False, "max_states": 1}
    trained = npl.train(first(), model, **options).model
    tuned, afresh = (
        npl.train(link := second(), trained, **options),
        npl.train(link, model, **options),
    )
    assert tuned.baseline_rate == pytest.approx(afresh.baseline_rate, abs=1e-6)
    assert tuned.information_rate > afresh.information_rate - 0.005 > 0.8
    assert npl.capacity(link, model=trained).information_rate > 0.8  # it changed in place too


@pytest.mark.parametrize("name", ["isi6-trellis", "isi6-nsc"])
@pytest.mark.long
def test_and_the_least_squares_trellis(name):
    channel = ISI(taps=[1, 0, -0.8, 0.5])
    limit = npl.capacity(channel, "exact").information_rate
    run = npl.train(channel, npl.load(name), steps=2, **BRIEF | {"test_frames": 32})
    assert run.model.shortener and run.information_rate > limit - 0.02


@pytest.mark.parametrize("model", ["neural_trellis", "nsc"])
def test_a_model_for_a_short_memory_can_take_on_a_long_one(model, tmp_path):
    options = BRIEF | {"steps": 2, "max_states": 4}
    trained = npl.train(Ising(), model, equaliser=False, out=tmp_path, **options).model
    before = copy.deepcopy(trained.state_dict())
    with pytest.raises(npl.InputError, match="exists"):
        npl.train(ISI(3), trained, out=tmp_path, **options)
    torch.testing.assert_close(trained.state_dict(), before, atol=0, rtol=0)
    assert npl.train(ISI(3), trained, **options).information_rate > 0.75


@pytest.mark.long
def test_a_small_model_that_is_tuned_on_a_harder_link_does_as_well_as_a_new_one():
    def distorted(echo, seed):
        random = np.random.default_rng(seed)
        x = random.choice([-3, -1, 1, 3], (60_000, 2)) @ [1, 1j]
        bent, noise = x * (1 - abs(x) ** 2 / 120), random.normal(0, 0.45, (len(x), 2)) @ [1, 1j]
        return npl.Capture(x, bent + echo[1] * np.roll(bent, echo[0]) + noise)

    trained, link = npl.train(recording((1, 0.3j)), "neural_trellis").model, distorted((7, -0.4), 1)
    tuned, afresh = (npl.train(link, model) for model in (trained, "neural_trellis"))
    assert tuned.information_rate > afresh.information_rate - 0.003 > afresh.baseline_rate


@pytest.mark.long
def test_two_processes_train_on_a_recording():
    run = npl.train(recording((1, 0.3j)), "nsc", steps=4, devices=2, device="cpu", **BRIEF)
    assert run.steps == 4 and run.information_rate > 0.8


def test_a_start_that_still_fits_keeps_what_was_learned():
    model = npl.train(echoing(0.3), "nsc", steps=1, tutor=False, **BRIEF).model
    nn.init.normal_(model.decision.layers[-1].weight, std=0.01)
    before = copy.deepcopy(model.state_dict())
    kept = npl.DecoderTraining(model, echoing(0.3), seed=1).model
    torch.testing.assert_close(kept.state_dict(), before, atol=0, rtol=0)


def test_a_model_without_a_start_takes_the_new_scale():
    def louder(x, generator):
        return 1000 * Ising()(x, generator) + 5

    run = npl.train(louder, npl.load("ising-trellis"), steps=1, learning_rate=1e-6, **BRIEF)
    assert run.information_rate > 0.42
