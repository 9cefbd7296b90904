"""What a step asks of a GPU."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from traced_graph import TracedGraph, capture

import neuralpolar as npl
from neuralpolar.channels import BSC, ISI, QAM, Deletion, Ising
from neuralpolar.training import graphs

BRIEF = {"validate_every": 1000, "batch_size": 4, "validation_frames": 2, "validation_n": 16}
BRIEF |= {"test_frames": 2, "n": 16}
pytestmark = pytest.mark.filterwarnings(
    "ignore:the model finds no information", "ignore:training b", "error:.*cannot be captured"
)
X = np.random.default_rng(0).choice([-1.0, 1.0], 4000)
PERIODIC = npl.InputProcess([[[0, 0.5], [0, 0.5]], [[0.7, 0], [0.3, 0]]], start=0)


def nsc(**fitting):
    return npl.models.NSC(4, 8, 1, 1, **fitting)


def trellis(**fitting):
    return npl.models.NeuralTrellis(2, 1, 8, 1, **fitting)


@pytest.fixture(autouse=True)
def _short_tests(monkeypatch):
    monkeypatch.setattr("neuralpolar.workflows.stages.TEST_LENGTH", 16)
    monkeypatch.setattr("neuralpolar.training.sizing._QUICK_STEPS", 1)


class Waits(Callback):
    """Those of each step."""

    def __init__(self, counts):
        self.counts, self.waits = counts, []

    def on_train_batch_start(self, *_):
        self.before = self.counts.waits

    def on_train_batch_end(self, *_):
        self.waits.append(self.counts.waits - self.before)


@pytest.mark.parametrize(
    ("channel", "model", "options"),
    [
        (Ising(), trellis, {}),
        (Ising(), trellis, {"process": npl.InputProcess.markov(0.3)}),
        (Ising(), trellis, {"process": PERIODIC}),
        (QAM(), trellis, {}),
        (npl.Capture(X, X + 0.3 * np.roll(X, 1)), nsc, {}),
        (Ising(), nsc, {"teacher": "ising-trellis"}),
        (Ising(), nsc, {"tutor": False, "process": npl.InputProcess.markov(0.3)}),
        (ISI(6), lambda **_: npl.load("isi6-nsc"), {}),  # behind a least-squares trellis
        (Ising(), lambda **fitting: npl.models.NSC(4, 8, 1, 0, **fitting), {"dine_steps": 1}),
        (BSC(), "mine", {}),
        (Deletion(), "neural_drift", {}),
        (lambda x: np.asarray(x) + np.random.normal(size=x.shape), "mine", {}),
    ],
)
def test_a_step_is_one_graph_and_waits_for_nothing(backend, monkeypatch, channel, model, options):
    """Every twentieth step draws samples and logs its loss. SOAP's first twenty renew its basis."""
    captures = []
    monkeypatch.setitem(
        graphs.CAPTURES, "standin", lambda *job: captures.append(1) or capture(*job)
    )
    TracedGraph.replays, count = 0, Waits(backend.counts)
    steps = 24 if options.get("teacher") else 7
    options = options | {"steps": steps, "optimizer": "soap" if steps > 20 else "adam"}
    npl.train(channel, model, device="standin", callbacks=[count], **BRIEF | options)
    assert count.waits[-3:] == [0, 0, 0]
    assert len(captures) == (3 if steps > 20 else 1)
    assert TracedGraph.replays == len(captures) * (steps - 3)


@pytest.mark.parametrize("habit", ["item", "constant", "mask"])
def test_a_model_that_needs_the_host_goes_without_a_graph(backend, monkeypatch, habit):
    class Needy(npl.models.MINE):
        def channel_logits(self, y, wide):
            logits = super().channel_logits(y, wide)
            if habit == "constant":
                return logits * torch.ones(y.shape[1]).to(y.device)
            return logits * (y.max().item() if habit == "item" else y[y > 0].mean())

    class Own(npl.models.Model):
        has_memory = False
        check_node, bit_node = npl.models.LLR().check_node, npl.models.LLR().bit_node

        def __init__(self):
            super().__init__()
            self.inner = Needy()

        def embed(self, y, wide=False):
            return self.inner.embed(y)

        def soft_decision(self, embedding):
            return embedding

    monkeypatch.setitem(graphs.CAPTURES, "standin", None)
    with pytest.warns(UserWarning, match="the training step cannot be captured") as said:
        run = npl.train(BSC(), Own, steps=6, optimizer="adam", device="standin", **BRIEF)
    assert run.steps == 6 and sum("captured" in str(own.message) for own in said) == 1


def test_a_run_resumes_within_a_draw_and_graphs_change_nothing(device, tmp_path, monkeypatch):
    """On a real GPU, this is the test of its graphs."""
    options = BRIEF | {"steps": 9, "validate_every": 3, "tutor": False, "device": device}

    class Stop(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 5:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        npl.train(Ising(), nsc, out=tmp_path, callbacks=[Stop()], optimizer="adam", **options)
    resumed = npl.train(Ising(), nsc, resume=tmp_path, **options)
    monkeypatch.setattr(graphs, "CAPTURES", {})
    whole = npl.train(Ising(), nsc, optimizer="adam", **options)
    torch.testing.assert_close(
        resumed.model.state_dict(), whole.model.state_dict(), atol=1e-4, rtol=0
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="only cuDNN moves weights")
def test_a_graph_follows_weights_that_move(device, monkeypatch):
    """cuDNN moves those of a recurrent network whenever it is validated."""
    options = BRIEF | {"steps": 15, "validate_every": 5, "tutor": False, "device": device}

    class Recurrent(npl.models.NSC):
        def __init__(self):
            super().__init__(4, 8, 1)
            self.gru = torch.nn.GRU(1, 4, batch_first=True)

        def embed(self, y, wide=False):
            return self.gru(y.float()[..., None])[0]

    replayed = npl.train(npl.channels.AWGN(), Recurrent, optimizer="adam", **options)
    monkeypatch.setattr(graphs, "CAPTURES", {})
    plain = npl.train(npl.channels.AWGN(), Recurrent, optimizer="adam", **options)
    np.testing.assert_allclose(replayed.history, plain.history, atol=2e-3)
