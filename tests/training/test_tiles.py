"""Large steps, which threads share by tiles."""

import pytest
import torch
from support import seeded

import neuralpolar as npl
from neuralpolar.channels.sources import Simulation
from neuralpolar.devices import using_threads
from neuralpolar.training import tiles
from neuralpolar.training.losses import batch_loss


@pytest.mark.parametrize("process", [None, npl.InputProcess.markov(0.3)])
@pytest.mark.parametrize("kind", [npl.models.NSC, npl.models.NeuralTrellis])
def test_tiles_give_the_whole_steps_gradient_on_any_number_of_threads(kind, process, monkeypatch):
    model = kind(hidden=8, process=process)
    samples = Simulation(npl.channels.Ising(), process).draw(7, 16, seeded())

    def results(loss):
        return loss, *torch.autograd.grad(3 * loss, [*model.parameters()])

    monkeypatch.setattr(tiles, "_tile_count", lambda *_: 3)
    found = []
    for count in 1, 2:
        with using_threads(count):
            found.append(results(tiles.step_loss(model, samples)))
    assert all(map(torch.equal, *found))
    torch.testing.assert_close(found[0], results(batch_loss(model, samples)), rtol=1e-3, atol=1e-5)


def test_training_takes_one_thread_and_gives_the_others_back():
    seen = set()

    def channel(x):
        seen.add(torch.get_num_threads())
        if len(x) == 5:
            raise KeyboardInterrupt
        return x

    with using_threads(2), pytest.raises(KeyboardInterrupt):
        try:
            npl.train(channel, "mine", steps=2, batch_size=5, device="cpu")
        finally:
            assert (seen, torch.get_num_threads()) == ({1}, 2)
