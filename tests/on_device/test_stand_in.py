"""That the stand-in refuses what a GPU would, and counts rightly."""

import pytest
import torch
from support import seeded


@pytest.mark.parametrize(
    ("misuse", "error"),
    [
        (lambda x: x + torch.ones(4), "same device"),
        (lambda x: torch.cat([x, torch.ones(4)]), "same device"),
        (lambda x: torch.ones(4)[x.long()], "same device"),
        (lambda x: x.index_select(0, torch.tensor([1])), "same device"),
        (lambda x: x.numpy(), "can't convert"),
        (lambda x: torch.rand(4, generator=seeded(), device=x.device), "generator"),
        (lambda x: x.new_empty(2**27), "out of memory"),
    ],
)
def test_it_refuses(backend, misuse, error):
    with pytest.raises((RuntimeError, TypeError), match=error):
        misuse(torch.ones(4, device="standin"))


def test_it_can_lack_doubles(backend):
    backend.reset(has_doubles=False)
    with pytest.raises(TypeError, match="float64"):
        torch.ones(4, dtype=torch.float64).to("standin")


def test_it_counts(backend):
    x, before = torch.ones(10, 100, device="standin"), backend.held
    backend.reset()
    total = (x.T[:50] * x[:, 0]).sum()  # views are free, and the column is read once
    assert (backend.counts.launches, backend.counts.waits) == (2, 0)
    assert backend.counts.bytes == 4 * (500 + 10 + 500 + 500 + 1)
    assert (backend.counts.peak - before, backend.held - before) == (2004, 4)
    assert total.item() == 500 and x[x > 1].numel() == 0 and x.cpu().is_cpu
    assert backend.counts.waits == 3
