"""What a channel with a known law offers: a simulator, and the likelihoods for exact decoders."""

import inspect
import json
import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralpolar.checks import Config, InputError
from neuralpolar.devices import CPU, is_out_of_memory, moved
from neuralpolar.seeds import offspring
from neuralpolar.tensors import KeepsPrecision, TensorLike, as_bits, as_tensor

# The log weight of a branch that cannot be taken. Being finite, it never makes NaN.
IMPOSSIBLE = -1e37
# What follows the end of a word of variable length.
PADDING = -1


Send = Callable[[Tensor, Any], TensorLike]


class Channel(KeepsPrecision):
    """A binary-input channel. Each block starts in a uniform state that the decoder does not know.

    A subclass implements `transmit`. With `logits` it gains the `sc` decoder, and with `states`
    and `log_sections`, or with `log_edges`, the `sct` decoder.

    Attributes:
        states: The number of trellis states: 1 if memoryless, None if there is no finite trellis.
        symmetric: Whether it is memoryless and treats 0 and 1 alike, so that zeros serve as
            frozen values.
        alphabet_size: Outputs are 0, 1, ... up to one below this; None if they are real numbers.
        variable_length: Whether words differ in length. They are then padded with -1.

    Examples:
        >>> npl.channels.BSC(p=1)([0, 1, 1]).tolist()
        [1.0, 0.0, 0.0]
    """

    states: int | None = None
    symmetric: bool = False
    alphabet_size: int | None = None
    variable_length: bool = False
    calls_users_code = False
    # Of a symmetric memoryless channel, for the erasure recursion.
    log_bhattacharyya: float | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Note the arguments, by which a model's file will tell what it was trained on."""
        channel = super().__new__(cls)
        vars(channel)["_arguments"] = plain_values(named_arguments(cls, args, kwargs))
        return channel

    def forward(self, x: TensorLike, generator: torch.Generator | None = None) -> Tensor:
        """Send bits ``[..., n]``. The generator must be on their device."""
        return Placer(self)(self.transmit, as_bits("x", x), generator)

    @property
    def has_logits(self) -> bool:
        return type(self).logits is not Channel.logits

    def known_points(self) -> Tensor | None:
        """The point for each label, if it sends those of PAM, PSK or QAM."""
        return None

    def at_power(self, mean_power: float) -> "Channel":
        """The channel for symbols of this power, to which a signal-to-noise ratio refers."""
        return self

    def for_input(self, process: Any) -> "Channel":
        """The same for the symbols of an `InputProcess`, or for uniform ones if that is None."""
        if process is None or (points := self.known_points()) is None:
            return self.at_power(1)
        return self.at_power(float(symbol_power(process.section(), points, process.start)))

    def label_likelihoods(self, y: Tensor) -> Tensor:
        """With `known_points`: as `Model.label_likelihoods`."""
        raise NotImplementedError

    def discrete_law(self) -> np.ndarray | None:
        """P(y | x) as ``[x, y]`` if the channel is memoryless. Real outputs are quantised."""
        return None

    def transmit(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """Map checked int8 bits ``[..., n]`` to outputs ``[..., n]``."""
        raise NotImplementedError

    def logits(self, y: Tensor) -> Tensor:
        """log P(y_t | x_t = 1) / P(y_t | x_t = 0), with all other inputs unknown and uniform."""
        raise InputError(f"{type(self).__name__} has no known law, so it has no exact decoder")

    def log_sections(self, y: Tensor) -> Tensor:
        """log P(y_t, s' | x_t, s) as ``[..., n, x, s, s']``, up to a constant for each output."""
        raise NotImplementedError

    def log_edges(self, y: Tensor) -> Tensor:
        """For words of variable length: ``[frames, width + 1, x, j]``.

        Entry i is log P(the symbol x gives exactly the j outputs from y_i on).
        """
        raise InputError(f"{type(self).__name__} has no known law, so it has no exact decoder")


class LinearLogits(Channel):
    """A channel whose logits are `gain` times its outputs. The kernels multiply as they read."""

    @property
    def gain(self) -> float:
        raise NotImplementedError

    def logits(self, y: Tensor) -> Tensor:
        return y * self.gain


def symbol_power(section: Tensor, points: Tensor, start: int | None = None) -> Tensor:
    """The mean power of the first 64 symbols of a chain ``[bit, state, next state]``."""
    states = torch.eye(section.shape[1], dtype=section.dtype, device=section.device)
    by_label, law = states[None], states.mean(0) if start is None else states[start]
    total = 0 * law
    while len(by_label) < len(points):
        by_label = (by_label[:, None] @ section).flatten(0, 1)
    powers = moved(points.abs().square(), section.device, section.dtype) @ by_label.sum(2)
    for _ in range(64):
        law, total = law @ by_label.sum(0), total + law
    return total @ powers / 64


def parameters_of(make: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """The parameters of a function, or of a class's `__init__` and never its `__new__`."""
    if inspect.isclass(make) and inspect.isfunction(make.__init__):
        return dict(list(inspect.signature(make.__init__).parameters.items())[1:])
    return dict(inspect.signature(make).parameters)


def named_arguments(kind: Any, args: tuple[Any, ...], kwargs: Config) -> Config:
    """The arguments of a call of a class, by name and with its defaults."""
    try:
        bound = inspect.signature(kind.__init__).bind(None, *args, **kwargs)
    except TypeError:  # the constructor says what is wrong
        return {}
    bound.apply_defaults()
    named = dict(list(bound.arguments.items())[1:])
    for name, parameter in bound.signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            named |= named.pop(name)
        elif parameter.kind is parameter.VAR_POSITIONAL and not named[name]:
            del named[name]
    return named


def arguments_of(channel: object) -> Config:
    """The plain values among those that a `Channel` was made with."""
    return vars(channel).get("_arguments", {}) if isinstance(channel, Channel) else {}


def plain_values(values: Config) -> Config:
    """The values as JSON would give them back, without those that it cannot hold."""

    def simplified(value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()

    plain = {}
    for key, value in values.items():
        with suppress(AttributeError, TypeError, ValueError):
            if len(text := json.dumps(value, default=simplified)) < 2**20 and text != "{}":
                plain[key] = json.loads(text)
    return plain


def with_precision(y: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast real or complex outputs so that their parts have that type."""
    if not y.is_complex():
        return y.to(dtype)
    # ONNX cannot cast complex numbers.
    return torch.view_as_complex(torch.view_as_real(y.resolve_conj()).to(dtype))


def matched_filter(parts: Tensor) -> tuple[Tensor, Tensor]:
    """An output times its gain's conjugate, as ``[..., 2]``, and the gain's power.

    `parts` is ``[..., output and gain, I and Q]``, since ONNX has no complex numbers.
    """
    a, b, c, d = parts.flatten(-2).unbind(-1)
    return torch.stack([a * c + b * d, b * c - a * d], -1), c * c + d * d


def precision_for(probabilities: TensorLike) -> torch.dtype:
    """The type of uniform numbers for these probabilities: float64 if any event is rare."""
    table = torch.as_tensor(probabilities, dtype=torch.float64, device="cpu")
    rarest = torch.minimum(table, 1 - table)
    return torch.float64 if ((rarest > 0) & (rarest < 1e-3)).any() else torch.float32


def uniform_like(x: Tensor, generator: torch.Generator | None, dtype: torch.dtype) -> Tensor:
    return torch.rand(x.shape, generator=generator, device=x.device, dtype=dtype)


def happens(p: float, x: Tensor, generator: torch.Generator | None) -> Tensor:
    """True with probability `p`, at each place of x."""
    return uniform_like(x, generator, precision_for(p)) < p


def look_up(table: Tensor, y: Tensor) -> Tensor:
    """The rows of `table` for discrete outputs `y`, in the precision of `y`."""
    # On a GPU, y may be checked only later, and a stray index would end the process.
    numbers = y.int().flatten() if y.is_cpu else y.int().flatten().clamp(0, len(table) - 1)
    rows = moved(table, y.device, y.dtype).reshape(len(table), -1).index_select(0, numbers)
    return rows.view(*y.shape, *table.shape[1:])


def log_ratio(likelihoods: Tensor) -> Tensor:
    """Logits from ``[..., x]``. An output that neither input can cause says nothing."""
    logits = likelihoods[..., 1].log() - likelihoods[..., 0].log()
    return logits.masked_fill(logits.isnan(), 0.0)


def is_users(kind: type) -> bool:
    """Whether a class is defined outside this package."""
    return not kind.__module__.startswith("neuralpolar.")


def is_built_in(channel: object) -> bool:
    """Whether a channel runs none of the user's code."""
    is_ours = not is_users(type(channel))
    return is_ours and isinstance(channel, Channel) and not channel.calls_users_code


class Placer:
    """Runs a channel on its bits' device or, once that has failed, where the channel lives.

    That is where its own tensors are, or else the host. So NumPy functions and modules that were
    never moved work as they are, and so do laws that need float64 on a device without it.
    """

    def __init__(self, channel: object) -> None:
        self.channel = channel
        self.home: torch.device | None = None

    def __call__(self, send: Send, x: Tensor, generator: torch.Generator | None) -> Tensor:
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
        module = self.channel if isinstance(self.channel, nn.Module) else nn.Module()
        tensors = *module.parameters(), *module.buffers()
        return next((home for home in (*(t.device for t in tensors), CPU) if home != device), None)

    def _sent(
        self, send: Send, x: Tensor, generator: torch.Generator | None, place: torch.device
    ) -> Tensor:
        if generator and place != x.device:
            generator = offspring(generator, place)
        # Within a device, `torch.randn` and its like need not name it.
        with nullcontext() if is_built_in(self.channel) or place == CPU else place:
            y = send(x.to(place), generator)
        return moved(as_tensor("the channel's output", y), x.device)
