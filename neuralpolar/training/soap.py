"""Adam in the eigenbasis of each weight matrix's gradient covariance.

See "SOAP: Improving and Stabilizing Shampoo using Adam" by Vyas, Morwani, Zhao, Kwun, Shapira,
Brandfonbrener, Janson and Kakade. For networks this small the extra work is slight, and `nsc`
reaches a higher rate in the same time than with Adam.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from neuralpolar.checks import Config
from neuralpolar.devices import CPU, moved, with_doubles
from neuralpolar.training.graphs import Replayed

_MOMENTUM = 0.9
_MEMORY = 0.99
_REFRESH_EVERY = 20
# A GPU's solver makes the host wait for each matrix, and gains only on larger ones than this.
_LARGEST_FOR_THE_HOST = 160
_State = Config


class Soap(torch.optim.Optimizer):
    """The optimiser. Its state changes in place, so that CUDA graphs can hold most of a step."""

    _graphs: tuple[list[int], Replayed, Replayed] | None = None

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                if trained := [weights for weights in group["params"] if weights.grad is not None]:
                    self._update(trained, group["lr"])
        return loss

    def _update(self, trained: list[Any], learning_rate: float) -> None:
        gradients = [torch.atleast_2d(w.grad.reshape(*w.shape[:1], -1)) for w in trained]
        states = [self.state[weights] for weights in trained]
        for gradient, state in zip(gradients, states, strict=True):
            if not state:
                state.update(count=0, rows=gradient @ gradient.T, columns=gradient.T @ gradient)
                state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        accumulate, direct = self._replayed(states)
        accumulate(*gradients)
        for state in states:
            if state["count"] < _REFRESH_EVERY or state["count"] % _REFRESH_EVERY == 0:
                _refresh(state)
            state["count"] += 1
        directions = list(direct(*gradients))
        counts = [state["count"] for state in states]
        unbiasing = [(1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count) for count in counts]
        torch._foreach_mul_(directions, unbiasing)
        shaped = list(map(Tensor.view_as, directions, trained))
        torch._foreach_sub_(trained, shaped, alpha=learning_rate)

    def _replayed(self, states: list[_State]) -> tuple[Replayed, Replayed]:
        """The step's two graphs, made anew if a checkpoint has brought other tensors."""
        addresses = [id(state["mean"]) for state in states]
        if not self._graphs or self._graphs[0] != addresses:
            first = Replayed(partial(_accumulate, states), "SOAP")
            second = Replayed(partial(_direct, states), "SOAP")
            self._graphs = addresses, first, second
        return self._graphs[1:]


def _accumulate(states: list[_State], *gradients: Tensor) -> list[Tensor]:
    for gradient, state in zip(gradients, states, strict=True):
        state["rows"].addmm_(gradient, gradient.T, beta=_MEMORY, alpha=1 - _MEMORY)
        state["columns"].addmm_(gradient.T, gradient, beta=_MEMORY, alpha=1 - _MEMORY)
    return []


def _direct(states: list[_State], *gradients: Tensor) -> list[Tensor]:
    directions = []
    for gradient, state in zip(gradients, states, strict=True):
        left, right = state["left"], state["right"]
        state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        state["square"].lerp_((left.T @ gradient @ right).square_(), 1 - _MEMORY)
        rotated = (left.T @ state["mean"] @ right).div_(state["square"].sqrt().add_(1e-8))
        directions.append(left @ rotated @ right.T)
    return directions


def _refresh(state: _State) -> None:
    for side, covariance in ("left", state["rows"]), ("right", state["columns"]):
        is_small = len(covariance) <= _LARGEST_FOR_THE_HOST
        # A diverged run is reported by its loss, not by a failure here.
        wide = covariance.to(CPU if is_small else with_doubles(covariance.device))
        vectors = torch.linalg.eigh(wide.double().nan_to_num(0, 0, 0))[1]
        vectors = moved(vectors, covariance.device, covariance.dtype)
        state[side] = state[side].copy_(vectors) if side in state else vectors
