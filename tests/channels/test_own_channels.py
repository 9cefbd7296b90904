"""What a user's own channel may be like."""

from pathlib import Path

import pytest
import torch

import neuralpolar as npl
from neuralpolar.channels import QAM, Channel, Deletion


class Fixed:
    """It takes one length, as a link with an interleaver does."""

    def __init__(self, is_complex):
        self.lengths, self.is_complex = set(), is_complex

    def __call__(self, x):
        self.lengths.add(x.shape[1])
        y = 4 * (2 * x - 1 + 0.3 * torch.randn(x.shape))
        return torch.view_as_complex(y.view(len(x), -1, 2)) if self.is_complex else y


@pytest.mark.parametrize("is_complex", [False, True])
def test_it_is_called_only_at_the_length_that_was_named(is_complex):
    channel, model = Fixed(is_complex), npl.models.NeuralTrellis(1, 0, 8, 1)
    run = npl.train(channel, model, n=128, steps=60, test_frames=8, validation_frames=4)
    assert run.information_rate > 0.9 and run.n == 128
    code = npl.design_code(run.model, channel, 128, 32, frames=200)
    assert npl.simulate(npl.Decoder(code, run.model), channel, max_frames=50).fer == 0
    npl.compare(channel, run.model, 128, 32, design_frames=100, max_frames=20)
    assert npl.capacity(channel, "mine", n=128, steps=40, frames=8).information_rate > 0.8
    assert channel.lengths == {128}


class Wrapped(Channel):
    """With a law, and outputs of a form that it does not state."""

    states = 1

    def __init__(self, as_pairs):
        super().__init__()
        self.inner, self.as_pairs = [QAM(16, noise_var=0.01)], as_pairs

    def transmit(self, x, generator):
        y = self.inner[0].transmit(x, generator)
        return torch.view_as_real(y) if self.as_pairs else y

    def logits(self, y):
        return self.inner[0].logits(torch.view_as_complex(y) if self.as_pairs else y)


@pytest.mark.parametrize("as_pairs", [False, True])
def test_a_channel_with_a_law_need_not_state_the_form_of_its_outputs(as_pairs):
    channel = Wrapped(as_pairs)
    (row,) = npl.compare(channel, n=64, k=16, design_frames=200, max_frames=50)
    code = npl.design_code(npl.models.analytic(channel), channel, 64, 16, frames=200)
    message = torch.randint(2, (5, 16), dtype=torch.int8)
    decoder = npl.Decoder(code, npl.models.analytic(channel))
    assert decoder(channel(code.encode(message))).equal(message) and row.fer == 0


def test_a_function_that_deletes_need_not_say_so():
    inner = Deletion(0.05)
    run = npl.train(
        lambda x: inner(x), "neural_drift", steps=30, test_frames=2, validation_frames=2
    )
    assert run.model.layout.variable_length and run.information_rate > 0.5


@pytest.mark.parametrize(
    ("keys", "swept", "count"),
    [
        ("+channel.drive=[1,2]", "drive", 2),
        ("+channel.drive=1 +channel.shape=[flat,bent,flat]", "shape", 3),
        ("+channel.drive=[1,2] +channel.taps=[1,0.1]", "drive", 2),
        ("+channel.drive=1 +channel.taps=[1,0.1]", None, 1),
        ("+channel.drive=1 +channel.taps=[[1],[1,0.1]] sweep=taps", "taps", 2),
    ],
)
def test_any_parameter_can_be_swept(cli, keys, swept, count):
    Path("swept_link.py").write_text(
        "import torch\n"
        "def link(x, drive, taps=None, shape='flat'):\n"
        "    y = drive * sum(tap * (1 - 2 * x.roll(i, 1)) for i, tap in enumerate(taps or [1]))\n"
        "    return (y if shape == 'flat' else y.tanh()) + torch.randn(x.shape)\n"
    )
    line = f"compare channel=custom channel._target_=swept_link.link {keys} checkpoint=awgn-nsc"
    result = cli(f"{line} code.n=16 code.design_frames=100 max_frames=50 out=a").result("a")
    assert (result["swept"], len(result["results"])) == (swept, count)
