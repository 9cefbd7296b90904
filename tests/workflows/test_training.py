"""`train` from Python: resuming, and the habits of PyTorch and Lightning."""

import dataclasses
import random
import signal
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from lightning.pytorch.loggers import CSVLogger

import neuralpolar as npl

BSC = npl.channels.BSC(0.1)
QUICK = {"validate_every": 10, "validation_frames": 2, "test_frames": 16}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def interrupt_at(step):
    def interrupt(trainer, *_):
        if trainer.global_step == step:
            raise KeyboardInterrupt

    return [LambdaCallback(on_train_batch_start=interrupt)]


def qpsk(x):
    symbols = torch.view_as_complex((1 - 2 * x).unflatten(1, (-1, 2)))
    return symbols + 0.3 * torch.randn_like(symbols)


def test_it_leaves_no_trace_but_its_result(capsys):
    def draws():
        return torch.rand(1).item(), np.random.rand(), random.random()

    def seed():
        torch.manual_seed(1), np.random.seed(1), random.seed(1)

    seed()
    expected = draws()
    seed()
    run = npl.train(qpsk, "mine", steps=30, **QUICK)
    assert draws() == expected
    assert not list(Path().iterdir()) and capsys.readouterr() == ("", "")
    assert [step for step, _ in run.history] == [10, 20, 30]
    assert f"information rate {run.information_rate:.4f}" in repr(run)
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.steps = 1


@pytest.mark.parametrize("accumulated", [1, 2])
def test_an_interrupted_run_resumes_to_the_same_weights(accumulated):
    lightning_options, handler = {"accumulate_grad_batches": accumulated}, signal.getsignal(2)
    options = {"steps": 35, "seed": 4, **QUICK, **lightning_options}
    whole = npl.train(BSC, small := partial(npl.models.MINE, hidden=5), **options)
    with pytest.raises(KeyboardInterrupt):
        npl.train(BSC, small, out="a", callbacks=interrupt_at(25), **options)
    assert signal.getsignal(2) is handler
    assert npl.load("a/model.safetensors").provenance["interrupted"]
    with pytest.raises(npl.InputError, match=r"trained on BSC, p=0\.1"):
        npl.train(npl.channels.BSC(0.2), resume="a")
    with pytest.raises(npl.InputError, match=r"model\.hidden=5"):
        npl.train(BSC, "mine", resume="a")
    resumed = npl.train(BSC, resume="a", **lightning_options)
    assert resumed.history == whole.history
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), atol=0, rtol=0)


def test_the_command_takes_up_a_functions_run(cli):
    npl.train(npl.channels.ISI(taps=[1, 0.2]), "mine", steps=20, out="a", **QUICK)
    assert cli("train resume=a trainer.steps=30").result("a")["steps"] == 30
    line = "compare checkpoint=a/model.safetensors code.n=8 code.design_frames=99 max_frames=99"
    assert "ISI" in cli(f"{line} out=b").out and "- 0.2" in Path("b/config.yaml").read_text()


def test_callbacks_a_logger_and_trainer_arguments():
    stop = EarlyStopping("validation/information_rate", 1.0, patience=2, mode="max")
    logger, norms = CSVLogger("logs", version=0), []

    def note(trainer, *_):
        norms.append(trainer.gradient_clip_val)

    callbacks = [stop, LambdaCallback(on_train_start=note)]
    options = {"callbacks": callbacks, "logger": logger, "gradient_clip_val": 3.0}
    assert npl.train(BSC, "mine", steps=500, **QUICK, **options).steps == 30
    assert norms == [3.0]
    assert "validation/information_rate" in Path(logger.log_dir, "metrics.csv").read_text()
    with pytest.raises(npl.InputError, match="stepz is neither"):
        npl.train(BSC, stepz=3)


@pytest.mark.parametrize("limit", [{"max_steps": 60}, {"max_epochs": 6}])
@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_the_lightning_module_alone(limit):
    module = npl.DecoderTraining(npl.models.NeuralTrellis(1, 0), qpsk, **QUICK)
    trainer = lightning.Trainer(accelerator="cpu", **limit)
    trainer.fit(module)
    assert trainer.global_step == 60
    assert npl.capacity(qpsk, model=module.model, frames=8).information_rate > 0.99


def test_a_model_of_ones_own_is_trained_in_place():
    class Gain(npl.models.LLR):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.zeros(1))

        def embed(self, y, wide=False):
            return self.gain * y

    channel, model = npl.channels.AWGN(1.0), Gain()
    options = {"steps": 100, "optimizer": "adam", "learning_rate": 0.1, "validation_frames": 32}
    assert npl.train(channel, model, test_frames=4, **options).model is model
    assert model.gain.item() == pytest.approx(-2, abs=0.1)  # -2 / variance
    model.spare = torch.nn.Linear(1, 1)
    with pytest.raises(npl.InputError, match="cannot be saved"):
        npl.train(channel, model, out="a")
    assert not Path("a").exists()


def test_a_trained_model_trains_on_from_where_it_is():
    model = npl.load("ising-trellis")
    run = npl.train(npl.channels.Ising(), model, steps=2, learning_rate=1e-4, **QUICK)
    assert run.information_rate > 0.43
    with pytest.raises(npl.InputError, match="expects one real value"):
        npl.train(qpsk, model)
