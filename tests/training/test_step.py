"""The step with static buffers and a replayed graph, on the CPU, against the plain loop."""

import warnings

import pytest
import torch
from lightning.pytorch import Callback
from support import bits, seeded
from traced_graph import TracedGraph, capture

import neuralpolar as npl
from neuralpolar.channels import BSC, QAM, Ising
from neuralpolar.modes import kernels_allowed
from neuralpolar.training import fit, graphs

BRIEF = {"steps": 26, "validate_every": 6, "n": 8, "batch_size": 4, "device": "cpu"}
BRIEF |= {"validation_frames": 4, "validation_n": 16, "test_frames": 2}
pytestmark = pytest.mark.filterwarnings(
    "ignore:the model finds no information", "ignore:training b"
)


@pytest.fixture(autouse=True)
def _only_tensor_operations(monkeypatch):
    """A graph would not see Numba's work."""
    monkeypatch.setattr("neuralpolar.workflows.stages.TEST_LENGTH", 16)
    with kernels_allowed(False):
        yield


def small_nsc(**fitting):
    return npl.models.NSC(4, 8, 1, 1, **fitting)


def trained(monkeypatch, is_captured, channel, model, **options):
    with monkeypatch.context() as patch:
        if is_captured:
            patch.setitem(graphs.CAPTURES, "cpu", capture)
        TracedGraph.replays = 0
        return npl.train(channel, model, **BRIEF | options)


def assert_alike(run, expected):
    assert run.history == expected.history
    torch.testing.assert_close(run.model.state_dict(), expected.model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("channel", "model", "options", "replays"),
    [
        (BSC(), "mine", {}, 23),
        (Ising(), small_nsc, {"tutor": False}, 3 * 23),  # the loss, and both halves of SOAP
        (Ising(), small_nsc, {"teacher": "ising-trellis", "optimizer": "adam"}, 23),
        (Ising(), small_nsc, {"tutor": False, "accumulate_grad_batches": 2}, 49 + 2 * 23),
        (QAM(), lambda **fitting: npl.models.NeuralTrellis(2, 1, 8, 1, **fitting), {}, 23),
        (
            Ising(),
            "neural_trellis",
            {"process": npl.InputProcess.markov(0.3), "max_states": 2},
            None,
        ),
    ],
)
def test_it_gives_the_plain_loops_weights(monkeypatch, channel, model, options, replays):
    expected, run = (trained(monkeypatch, own, channel, model, **options) for own in (False, True))
    assert_alike(run, expected)
    assert TracedGraph.replays == replays if replays else TracedGraph.replays > 26  # sizing too


def test_a_teacher_leaves_and_a_run_resumes(monkeypatch, tmp_path):
    class Stop(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 14:
                raise KeyboardInterrupt

    monkeypatch.setattr("neuralpolar.training.distillation.TOLERANCE", 10)  # so it leaves at once
    monkeypatch.setattr("neuralpolar.training.sizing._QUICK_STEPS", 2)
    expected = trained(monkeypatch, False, Ising(), small_nsc)
    with pytest.raises(KeyboardInterrupt):
        trained(monkeypatch, True, Ising(), small_nsc, out=tmp_path, callbacks=[Stop()])
    assert_alike(trained(monkeypatch, True, Ising(), small_nsc, resume=tmp_path), expected)


def test_if_a_capture_fails_it_says_so_once_and_goes_on(monkeypatch):
    def failing(job, device):
        raise RuntimeError("operation not permitted when stream is capturing")

    expected = trained(monkeypatch, False, BSC(), "mine")
    monkeypatch.setitem(graphs.CAPTURES, "cpu", failing)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert_alike(npl.train(BSC(), "mine", **BRIEF), expected)
    assert sum("goes on without one: operation not" in str(own.message) for own in said) == 1


def test_a_long_run_on_the_cpu_says_how_long_it_will_take(monkeypatch, caplog):
    ticks = iter(range(0, 10**6, 1000))
    monkeypatch.setattr(fit, "perf_counter", lambda: next(ticks))
    run = npl.train(BSC(), "nsc_large", **BRIEF | {"steps": 12, "n": 64, "batch_size": 1})
    assert caplog.messages == [
        "this will take about 2.5 hours on the CPU; use a GPU, or fewer trainer.steps"
    ]
    assert run.model.options["hidden"] == 256 and run.model.provenance["trainer"]["mixed_precision"]


def test_mixed_precision_leaves_a_carried_trellis_alone():
    model, x = npl.load("isi6-nsc"), bits(4, 16)
    y = npl.channels.ISI(6)(x, seeded())
    with torch.autocast("cpu", torch.bfloat16):
        mixed = npl.training_loss(model, x, y)
    assert mixed.item() == pytest.approx(npl.training_loss(model, x, y).item(), abs=0.01)
