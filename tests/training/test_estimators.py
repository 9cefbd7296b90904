"""Short runs of each estimator. The default runs are in experiments/estimators.py."""

import math

import numpy as np
import pytest
import torch
from support import bits, seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.models.exact import prior_of
from neuralpolar.training.estimators import MutualInformation

QUICK = "trainer.test_frames=128 trainer.validation_frames=4"


def test_the_optimal_potential_gives_the_closed_form_at_any_offset():
    model = npl.models.MINE()
    table = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log() + 3
    model.reader.forward = lambda y: table[y.long()]
    rate = MutualInformation(model).rate(Simulation(npl.channels.BSC(0.1)), 1024, 200, seeded())
    assert rate.information_rate == pytest.approx(0.5310, abs=3 * rate.information_rate_se)
    spread = math.log2(9) * math.sqrt(0.1 * 0.9)
    assert rate.information_rate_se == pytest.approx(spread / math.sqrt(200 * 1024), rel=0.2)


@pytest.mark.parametrize(
    ("channel", "true", "k"),
    [("awgn", 0.7216, 140), ("asymmetric_erasure input=bernoulli", 0.4498, 72)],
)
@pytest.mark.long
def test_mine_finds_the_rate_and_decodes_like_exact_sc(channel, true, k, cli):
    result = cli(f"train model=mine channel={channel} trainer.steps=400 {QUICK} out=a").result("a")
    assert result["mine_rate"] == pytest.approx(true, abs=0.01)
    assert result["information_rate"] == pytest.approx(true, abs=0.01)
    model = "checkpoint=a/model.safetensors"
    cli(f"design {model} code.n=256 code.k={k} code.design_frames=4000 out=b").result("b")
    run = cli(f"compare {model} code.path=b/code.json max_frames=12000 min_frame_errors=999 out=c")
    exact, learned = run.result("c")["results"]
    assert learned["fer"] < 1.2 * exact["fer"] < 0.2


@pytest.mark.long
def test_dine_finds_the_rate_and_its_embedding_stays_frozen(cli):
    line = f"train model=dine trainer.dine_steps=250 trainer.n=16 {QUICK}"
    result = cli(f"{line} trainer.steps=20 out=a").result("a")
    assert result["dine_rate"] == pytest.approx(0.4504, abs=0.02)
    assert (
        cli("train resume=a trainer.steps=40 out=b").result("b")["dine_rate"] == result["dine_rate"]
    )
    before, after = (torch.load(f"{run}/last.ckpt")["state_dict"] for run in "ab")
    for name in before:
        assert before[name].equal(after[name]) == name.startswith("model.reader")


@pytest.mark.long
def test_dine_reads_complex_symbols_of_several_bits_from_a_capture(cli):
    x = bits(8000, 2).numpy()
    np.savez("qpsk.npz", x=x, y=x[:, 0] * 1j + np.random.default_rng(0).normal(0, 0.05, 8000))
    run = cli("capacity estimator=dine channel=capture channel.path=qpsk.npz steps=100 out=a")
    assert run.result("a")["information_rate"] == pytest.approx(0.5, abs=0.05)  # one bit of two
    assert "no bound" in run.out


def test_the_exact_rate_of_a_markov_input(cli):
    result = cli("capacity estimator=exact input=markov frames=1000 out=a").result("a")
    assert result["information_rate"] == pytest.approx(0.517, abs=0.002)
    assert result["input_flip_rate"] == pytest.approx(0.3)


@pytest.mark.long
def test_policy_gradient_finds_the_best_bias_and_saves_it_with_the_model(cli):
    line = "train model=mine channel=asymmetric_erasure input=learned input.estimator=mine"
    result = cli(f"{line} input.steps=1000 trainer.steps=10 {QUICK} out=a").result("a")
    assert result["input_share_of_ones"] == pytest.approx(9 / 16, abs=0.02)
    assert npl.load("a/model.safetensors").process.table == result["input_table"]


@pytest.mark.parametrize(("model", "steps"), [("neural_trellis", 200), ("nsc", 150)])
@pytest.mark.long
def test_a_learned_model_learns_the_input_too_and_decodes_its_shaped_code(model, steps, cli):
    line = f"train model={model} input=markov trainer.steps={steps} trainer.n=32 {QUICK} out=a"
    assert 0.42 < cli(line).result("a")["information_rate"] < 0.525
    learned = npl.load("a/model.safetensors")
    samples = Simulation(npl.channels.Ising(), learned.process).draw(500, 32, seeded())
    u = npl.PolarCode(32, range(32)).split(samples.x)[0].float()
    logits = npl.posteriors(prior_of(learned), samples.x, samples.y)
    entropy = torch.nn.functional.binary_cross_entropy_with_logits(logits, u) / math.log(2)
    assert entropy == pytest.approx((1 + 31 * 0.8813) / 32, abs=0.02)

    small = "checkpoint=a/model.safetensors code.n=32 code.design_frames=1000"
    assert cli(f"design {small} code.k=6 code.shaping=shared out=b").result("b")["k"] == 6
    run = cli(f"compare {small} code.path=b/code.json list_size=4 max_frames=1000 out=c")
    memoryless, exact, neural = (row["fer"] for row in run.result("c")["results"])
    assert neural < exact + 0.02 < memoryless
