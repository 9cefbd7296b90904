"""Adam in the eigenbasis of each weight matrix's gradient covariance.

See "SOAP: Improving and Stabilizing Shampoo using Adam" by Vyas, Morwani, Zhao, Kwun, Shapira,
Brandfonbrener, Janson and Kakade. For networks this small the extra work is slight, and `nsc`
reaches a higher rate in the same time than with Adam.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from neuralpolar.devices import moved, with_doubles

_MOMENTUM = 0.9
_MEMORY = 0.99
_REFRESH_EVERY = 20


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    if weights.grad is not None:
                        gradient = weights.grad.reshape(len(weights), -1)
                        direction = _direction(gradient, self.state[weights])
                        weights.sub_(direction.view_as(weights), alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state.update(count=0, rows=gradient @ gradient.T, columns=gradient.T @ gradient)
        state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["rows"].addmm_(gradient, gradient.T, beta=_MEMORY, alpha=1 - _MEMORY)
    state["columns"].addmm_(gradient.T, gradient, beta=_MEMORY, alpha=1 - _MEMORY)
    if state["count"] < _REFRESH_EVERY or state["count"] % _REFRESH_EVERY == 0:
        state.update(left=_eigenvectors(state["rows"]), right=_eigenvectors(state["columns"]))
    state["count"] += 1

    left, right, count = state["left"], state["right"], state["count"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["square"].lerp_((left.T @ gradient @ right).square_(), 1 - _MEMORY)
    rotated = (left.T @ state["mean"] @ right).div_(state["square"].sqrt().add_(1e-8))
    return (left @ rotated @ right.T).mul_((1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count))


def _eigenvectors(covariance: Tensor) -> Tensor:
    # A diverged run is reported by its loss, not by a failure here.
    wide = covariance.to(with_doubles(covariance.device)).double().nan_to_num(0, 0, 0)
    return moved(torch.linalg.eigh(wide)[1], covariance.device, covariance.dtype)
