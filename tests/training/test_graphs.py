import torch
from traced_graph import capture

from neuralpolar.training import graphs


def test_a_graph_is_captured_anew_when_a_weight_moves(monkeypatch):
    monkeypatch.setitem(graphs.CAPTURES, "cpu", capture)
    weight = torch.nn.Parameter(torch.ones(3))
    scaled = graphs.Replayed(lambda x: [x * weight.detach()], "a product", [weight])
    for value in 2.0, 5.0:
        weight.data = torch.full((3,), value)
        for step in range(6):
            assert scaled(torch.full((3,), step))[0].tolist() == [value * step] * 3
        assert scaled.replay
