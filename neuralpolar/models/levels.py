"""The levels of a multilevel code, and the demapper at the top of its tree.

A point's *place* is its number along an axis, and each bit of that number is a level, the lowest
first. Given the lower levels, a level is a binary channel, and only the last is much biased under a
bell-shaped law. See "Multilevel Codes: Theoretical Concepts and Practical Design Rules" by
Wachsmann, Fischer and Huber.

A demapper gives an axis a table of 2^depth logits. Entry 2^l + j is that of level l if the lower
levels spell j, and entry 0 is not used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError, as_list, real_number, whole_number
from neuralpolar.codes.matching import Matching
from neuralpolar.devices import moved
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.models.base import Model
from neuralpolar.models.llr import CERTAIN, LLR, logit_arithmetic
from neuralpolar.modes import untraced

_MOST_BITS, _HIGHEST_COST, _LEAST_WEIGHT = 8, 2**12, 1e-36


@dataclass(frozen=True)
class Levels:
    """How a multilevel code's bits choose a point, and how often they should choose each.

    Attributes:
        labels: The channel's label for each place. With two `axes`, the first one's is the higher
            half of that number. Gray labels of QAM need only one, since their axes take turns.
        costs: For a shaped code, a whole number for each place along an axis. The encoder keeps
            their sum low.
        price: The nats in a unit of cost, which gives the law that the decoder assumes.
        mean_power: That of the words, as a share of the uniform constellation's.
    """

    labels: Sequence[int]
    axes: int = 1
    costs: Sequence[int] = ()
    price: float = 0.0
    mean_power: float = 1.0

    def __post_init__(self) -> None:
        labels = tuple(whole_number("labels", label) for label in as_list("labels", self.labels))
        vars(self).update(labels=labels, axes=whole_number("axes", self.axes, 1, 2))
        if sorted(labels) != list(range(2**self.width)) or self.width % self.axes:
            raise InputError("labels must hold each number below a power of two, or of four, once")
        whole_number("the bits on an axis", self.depth, 2, _MOST_BITS // self.axes)
        costs = as_list("costs", self.costs or [0] * 2**self.depth)
        if len(costs) != 2**self.depth:
            raise InputError(f"costs needs a number for each of the {2**self.depth} places")
        vars(self).update(
            costs=tuple(whole_number("costs", cost, 0, _HIGHEST_COST) for cost in costs),
            price=real_number("price", self.price, 0, 100),
            mean_power=real_number("mean_power", self.mean_power, 1e-6, 10),
        )

    @property
    def width(self) -> int:
        return len(self.labels).bit_length() - 1

    @property
    def depth(self) -> int:
        return self.width // self.axes

    @property
    def law(self) -> np.ndarray:
        """The probability of each place along an axis."""
        weights = np.exp(-self.price * (np.array(self.costs) - min(self.costs)))
        return weights / weights.sum()

    @property
    def powers(self) -> np.ndarray:
        """That of each place, if they are equally spaced. Their mean is one."""
        squares = np.arange(1 - 2**self.depth, 2**self.depth, 2) ** 2
        return squares / squares.mean()

    def places(self, width: int) -> np.ndarray:
        """``[labels, axes]`` for labels of `width` bits, which may join several of ours."""
        shifts, numbers = np.arange(0, width, self.width)[::-1], np.argsort(self.labels)
        numbers = numbers[np.arange(2**width)[:, None] >> shifts & 2**self.width - 1]
        by_axis = numbers[..., None] >> self.depth * np.arange(self.axes)[::-1]
        return by_axis.reshape(2**width, -1) % 2**self.depth

    @cached_property
    def branches(self) -> np.ndarray:
        """``[places, entries, bit]``: whether a place lies behind that value of an entry's bit."""
        entries = np.arange(2**self.depth).clip(min=1)[:, None]
        steps = 2 ** np.log2(entries).astype(int)
        places = np.arange(2**self.depth)[:, None, None]
        return places % (2 * steps) == entries + steps * np.array([-1, 0])

    @property
    def cost_logits(self) -> np.ndarray:
        """The table under which a path of min-sum decoding pays the `costs` of its word."""
        least = np.where(self.branches, np.reshape(self.costs, (-1, 1, 1)), np.inf).min(0)
        return least[:, 0] - least[:, 1]

    def logits(self, likelihoods: Tensor) -> Tensor:
        """From ``[frames, groups, labels]`` to the tables ``[frames, axes, entries]``."""
        frames, size = likelihoods.shape[0], likelihoods.shape[2]
        width = size.bit_length() - 1
        if width % self.width and self.width % width:
            raise InputError(f"the code's labels have {self.width} bits, but the model's {width}")
        if width < self.width:
            count = self.width // width
            parts = likelihoods[:, : likelihoods.shape[1] // count * count]
            likelihoods, *others = parts.unflatten(1, (-1, count)).unbind(2)
            for other in others:
                likelihoods = (likelihoods[..., None] * other[:, :, None]).flatten(2)
        table = _sums(self, max(width, self.width), likelihoods.device).to(likelihoods.dtype)
        zero, one = (likelihoods @ table).clamp(min=_LEAST_WEIGHT).chunk(2, 2)
        return (one / zero).log().reshape(frames, -1, 2**self.depth)


@lru_cache(maxsize=16)
@untraced
def _sums(levels: Levels, width: int, device: torch.device) -> Tensor:
    """``[labels, bit x axes x entries]``: each label's prior, in the sums that it belongs to."""
    places = levels.places(width)
    table = levels.branches[places] * levels.law[places].prod(1).reshape(-1, 1, 1, 1)
    with torch.inference_mode(False):
        return moved(torch.from_numpy(np.moveaxis(table, 3, 1)).flatten(1).float(), device)


class Tables(LLR):
    """The model whose outputs are a demapper's tables already, those of a label in a row."""

    def __init__(self, levels: Levels, check_node: str = "exact") -> None:
        super().__init__(check_node)
        self.layout = Layout(levels.width, (levels.axes << levels.depth,))


class Demapper(LLR):
    """The model that walks a multilevel code. E gives the tables for the positions of a level."""

    def __init__(self, model: Model, levels: Levels, matching: Matching) -> None:
        super().__init__(logit_arithmetic(model).rule)
        self.inner, self.levels, self.matching = model, levels, matching
        self.layout, self.alphabet_size, self.width = model.layout, model.alphabet_size, model.width

    @property
    def fitted_receiver(self) -> Receiver | None:
        return self.inner.fitted_receiver

    def tables(self, y: Tensor) -> Tensor:
        """``[frames, axes, entries]``, for the axes that are sent."""
        if isinstance(self.inner, Tables):
            return y.reshape(y.shape[0], -1, 2**self.levels.depth)
        return self.levels.logits(self.inner.label_likelihoods(y, self.levels.mean_power))

    def channel_logits(self, y: Tensor, wide: bool) -> Tensor:
        return self.matching.filled(self.tables(y), -CERTAIN * self.matching.is_shortened)
