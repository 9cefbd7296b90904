"""Without a name, the model is one that suits the link, in Python and on the command line."""

from pathlib import Path

import numpy as np
import pytest
import torch

import neuralpolar as npl
from neuralpolar.models import NSC, NeuralDrift, NeuralTrellis

BRIEF = {"steps": 2, "validation_n": 32, "validation_frames": 2, "test_frames": 2}
KEYS = " ".join(f"trainer.{key}={value}" for key, value in BRIEF.items())
RECORDING = "channel=capture channel.path=bits.npz"


@pytest.fixture(autouse=True)
def recorded_bits(cli):
    rng = np.random.default_rng(0)
    np.savez("bits.npz", x=(x := rng.integers(2, size=8000)), y=x ^ (rng.random(8000) < 0.05))


@pytest.mark.filterwarnings("ignore:the model finds no information")
@pytest.mark.parametrize(
    ("keys", "channel", "kind"),
    [
        (RECORDING, lambda: npl.Capture.read("bits.npz"), NeuralTrellis),
        (f"{RECORDING} model=auto", lambda: npl.Capture.read("bits.npz"), NeuralTrellis),
        pytest.param(
            "channel=deletion", npl.channels.Deletion, NeuralDrift, marks=pytest.mark.long
        ),
        pytest.param("channel=bsc", npl.channels.BSC, NSC, marks=pytest.mark.long),
    ],
)
def test_the_command_and_the_function_choose_alike(keys, channel, kind, cli):
    cli(f"train {keys} {KEYS} out=a").result("a")
    stored, model = npl.load("a/model.safetensors"), npl.train(channel(), **BRIEF).model
    assert type(stored) is type(model) is kind
    assert stored.provenance["trainer"] == model.provenance["trainer"]
    assert all(map(torch.equal, stored.parameters(), model.cpu().parameters()))


@pytest.mark.parametrize("choice", ["model=nsc", "model.embedding=4", "experiment=small"])
def test_keys_of_an_nsc_keep_the_nsc(choice, cli):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/small.yaml").write_text("# @package _global_\nmodel: {hidden: 8}")
    cli(f"train {RECORDING} {KEYS} trainer.tutor=false {choice} out=a --config-dir own").result("a")
    assert type(npl.load("a/model.safetensors")) is NSC


def test_trainer_keys_stay_as_they_were_set(cli):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/slow.yaml").write_text(
        "# @package _global_\ntrainer: {learning_rate: 0.001}"
    )
    line = f"train {RECORDING} {KEYS} trainer.optimizer=soap experiment=slow out=a --config-dir own"
    cli(line).result("a")
    trainer = (model := npl.load("a/model.safetensors")).provenance["trainer"]
    assert type(model) is NeuralTrellis
    assert (trainer["learning_rate"], trainer["optimizer"]) == (0.001, "soap")
