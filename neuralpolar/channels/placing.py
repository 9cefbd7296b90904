"""Running a channel wherever it works, whichever device its bits are on."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from neuralpolar.devices import CPU, is_out_of_memory, moved
from neuralpolar.seeds import offspring
from neuralpolar.tensors import as_tensor


def is_users(kind: type) -> bool:
    return not kind.__module__.startswith("neuralpolar.")


def is_built_in(channel: Any) -> bool:
    """Whether none of the user's code runs in it."""
    return not (is_users(type(channel)) or getattr(channel, "calls_users_code", False))


class Placing:
    """A channel is tried on the bits' device. If it fails there, it runs at its home from then on.

    That is where its own tensors are, or else the host. So NumPy functions and modules that were
    never moved work as they are, and so do laws that need float64 on a device without it.
    """

    def __init__(self, channel: Any) -> None:
        self.channel = channel
        self.home: torch.device | None = None

    def __call__(
        self, send: Callable[[Tensor, Any], Any], x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        if self.home:
            return self._sent(send, x, generator, self.home)
        try:
            return self._sent(send, x, generator, x.device)
        except Exception as error:
            if is_out_of_memory(error) or x.is_meta or (home := self._away_from(x.device)) is None:
                raise
        y = self._sent(send, x, generator, home)
        self.home = home
        return y

    def _away_from(self, device: torch.device) -> torch.device | None:
        is_module = isinstance(self.channel, nn.Module)
        tensors = (*self.channel.parameters(), *self.channel.buffers()) if is_module else ()
        return next((own for own in (*(t.device for t in tensors), CPU) if own != device), None)

    def _sent(self, send: Any, x: Tensor, generator: Any, place: torch.device) -> Tensor:
        if generator and place != x.device:
            generator = offspring(generator, place)
        # Within a device, `torch.randn` and its like need not name it.
        with nullcontext() if is_built_in(self.channel) or place == CPU else place:
            y = send(x.to(place), generator)
        return moved(as_tensor("the channel's output", y), x.device)
