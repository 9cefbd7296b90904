from pathlib import Path

import numpy as np
import pytest
import torch
from support import bits, outside_data
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuralpolar as npl
from neuralpolar.training import start

QUICK = "trainer.test_frames=32 trainer.validation_frames=4"
TINY = f"{QUICK} model.hidden=8 trainer.n=8 trainer.steps=30 trainer.validate_every=10"


@pytest.mark.long
def test_a_learned_trellis_nears_the_limit_and_decodes_like_the_exact_one(cli):
    run = cli("train model=neural_trellis trainer.steps=500 trainer.test_frames=200 out=a")
    result = run.result("a")
    assert result["information_rate"] == pytest.approx(0.4504, rel=0.01)
    assert 0 < result["information_rate_se"] < 0.002
    assert not run.err
    assert torch.load("a/last.ckpt", weights_only=True)["global_step"] == 500
    curves = EventAccumulator("a/tensorboard").Reload()
    assert [event.step for event in curves.Scalars("validation/information_rate")][-1] == 500

    rows = cli(
        "compare checkpoint=a/model.safetensors code.n=32 code.k=11 code.design_frames=4000 "
        "max_frames=8000 min_frame_errors=8000 out=b"
    ).result("b")["results"]
    fer = {row["decoder"]: row["fer"] for row in rows}
    assert fer["neural"] < 1.2 * fer["sct"] < fer["sc"]


@pytest.mark.long
def test_nsc_learns_the_channels_memory(cli):
    result = cli(f"train trainer.steps=300 trainer.n=64 {QUICK} out=a").result("a")
    assert result["information_rate"] > 0.35  # without memory the limit is 0.1887


@pytest.mark.long
def test_the_papers_size_learns_from_a_teacher(cli):
    cli(f"train model=neural_trellis trainer.steps=150 {QUICK} out=a").result("a")
    line = f"train model=nsc_paper teacher=a/model.safetensors trainer.steps=200 {QUICK} out=b"
    assert cli(line).result("b")["information_rate"] > 0.25
    assert npl.load("b/model.safetensors").options.items() >= {("embedding", 8), ("hidden", 50)}


@pytest.mark.parametrize("model", ["nsc", "neural_trellis"])
@pytest.mark.long
def test_an_interrupted_run_resumes_to_the_same_weights(model, cli, monkeypatch):
    line = f"train model={model} channel=isi seed=3 {TINY}"
    whole = cli(f"{line} out=whole").result("whole")

    steps, loss = iter(range(30)), start.step_loss

    def interrupted_at_step_25(*arguments):
        if next(steps) == 25:
            raise KeyboardInterrupt
        return loss(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(start, "step_loss", interrupted_at_step_25)
        assert cli(f"{line} out=cut").status == 130
    assert torch.load("cut/last.ckpt", weights_only=True)["global_step"] == 20
    assert npl.load("cut/model.safetensors").provenance["interrupted"]
    resumed = cli("train resume=cut/last.ckpt").result("cut")
    assert resumed["information_rate"] == whole["information_rate"]
    torch.testing.assert_close(
        *(npl.load(f"{run}/model.safetensors").state_dict() for run in ("cut", "whole"))
    )
    assert "cannot change" in cli("train resume=cut model.hidden=9").err
    assert "was trained on ISI" in cli("train resume=cut channel=ising").err


def test_a_users_function_is_a_channel_but_no_file_can_name_it(cli):
    Path("my_link.py").write_text(
        "import torch\ndef flip(x, p):\n    return (x + (torch.rand(x.shape) < p)) % 2\n"
    )
    channel = "channel=custom channel._target_=my_link.flip +channel.p=0.1"
    line = f"train model=neural_trellis model.states=1 trainer.steps=200 {channel} {QUICK} out=a"
    assert cli(line).result("a")["information_rate"] == pytest.approx(0.531, abs=0.02)
    design = "design checkpoint=a/model.safetensors code.n=16 code.k=4 code.design_frames=100 out=b"
    assert "a file may not load" in cli(design).err
    assert cli(f"{design} {channel}").result("b")["k"] == 4


@pytest.mark.long
def test_a_capture_of_noise_gives_no_model_and_no_code(cli):
    x, noise = bits(3000).numpy(), np.random.default_rng(0).normal(size=(3000, 2))
    np.savez("noise.npz", x=x, y=1e-9 * noise)
    line = "train channel=capture model=neural_trellis trainer.validate_every=20"
    run = cli(f"{line} channel.path=noise.npz out=a")
    assert run.status == 1 and "no common signal" in run.err.splitlines()[-1]
    assert not Path("a/model.safetensors").exists()
    noisy = "channel=capture channel.path=noise.npz channel.track=false"
    npl.save(npl.models.NeuralTrellis(layout=npl.Layout(shape=(2,))), "m.safetensors")
    for command in "design", "compare":
        refusal = cli(f"{command} checkpoint=m.safetensors {noisy} code.n=64 code.k=8 out=b")
        assert refusal.status == 1 and "y carries no information on x" in refusal.err
    assert not Path("b/code.json").exists()


@pytest.mark.long
def test_a_short_capture_stops_early_and_guards_what_it_has_seen(cli):
    x = bits(3000).numpy()
    np.savez("short.npz", x=x, y=np.random.default_rng(0).normal(2 * x, 0.5**0.5))
    line = "train channel=capture channel.path=short.npz model=neural_trellis"
    result = cli(f"{line} trainer.validate_every=20 out=a").result("a")
    assert cli("train resume=a").result("a")["steps"] == result["steps"] < 400
    assert result["information_rate"] == pytest.approx(0.7216, abs=0.08)
    assert result["information_rate_n"] == 128
    leak = "channel=capture channel.path=short.npz channel.split=[0.1,0.1,0.8]"
    assert "has seen" in cli(f"compare checkpoint=a/model.safetensors code.n=64 {leak}").err


@pytest.mark.long
def test_the_measured_radio_link(cli):
    capture = f"channel=capture channel.path={outside_data('arof/capture.npz')}"
    assert cli(f"train model=neural_trellis {capture} out=a").result("a")["information_rate"] > 0.97
    line = "compare checkpoint=a/model.safetensors code.n=1024 code.rate=0.9 code.design_frames=300"
    (row,) = cli(f"{line} out=b").result("b")["results"]
    assert (row["k"], row["frames"]) == (922, 78)
    assert row["fer"] < 0.1
