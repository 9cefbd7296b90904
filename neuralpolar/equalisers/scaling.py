"""Bringing channel outputs of any unit and offset to zero mean and unit variance."""

import torch
from torch import Tensor

from neuralpolar.backends.kernels import standalone
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import InputError
from neuralpolar.devices import moved, widest
from neuralpolar.tensors import KeepsPrecision, is_bulk, may_use_kernel

# Standard deviations beyond which an output counts as no larger. It keeps infinities out.
_LARGEST_INPUT = 30.0
# Standard deviations beyond which a sample counts as no larger, since the taps spread it.
LARGEST_SAMPLE = 6.0


class Scaled(KeepsPrecision):
    """A module that reads outputs of the form `layout`."""

    mean: Tensor
    scale: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        if layout.variable_length:
            raise InputError("this channel's outputs vary in length; use model=neural_drift")
        self.layout = layout
        # Double precision copes with any unit, and with a small signal on a large offset.
        self.register_buffer("mean", torch.zeros(layout.real_values, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(layout.real_values, dtype=torch.float64))

    @property
    def is_calibrated(self) -> bool:
        return bool(self.mean.any() or (self.scale != 1).any())

    def calibrate(self, y: Tensor) -> None:
        """Take the offset and scale of the outputs from a sample of them."""
        values = self._real(y).to(widest(y.device)).flatten(0, 1)
        values = values[values.isfinite().all(1)]
        if len(values) < 2:
            raise InputError("the channel's outputs are not finite")
        # Clipping the extremes keeps a few spikes from setting the scale.
        ordered, spikes = values.sort(0).values, len(values) // 1000
        spread, mean = torch.std_mean(values.clamp(ordered[spikes], ordered[-1 - spikes]), 0)
        self.mean.copy_(mean)
        self.scale.copy_(torch.where(spread > 0, spread, 1))

    def scaled(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """``[frames, symbols, real values]``, rounded to `dtype` only at the end."""
        mean, scale = moved(self.mean, y.device), moved(self.scale, y.device)
        values = self._real(y)
        is_plain = dtype == torch.float32 and values.dtype in (dtype, torch.float64)
        if is_plain and may_use_kernel(values) and is_bulk(values) and not values.requires_grad:
            moments = mean.double().numpy(), scale.double().numpy()
            flat = values.flatten(0, 1).numpy(force=True)
            rows = standalone.equalising.scaled(flat, moments, _LARGEST_INPUT)
            return torch.from_numpy(rows).view(values.shape)
        wide = (values.to(widest(y.device)) - mean) / scale
        return wide.clamp(-_LARGEST_INPUT, _LARGEST_INPUT).to(dtype)

    def _real(self, y: Tensor) -> Tensor:
        values = torch.view_as_real(y.resolve_conj()) if y.is_complex() else y
        return values.reshape(*y.shape[:2], self.layout.real_values)
