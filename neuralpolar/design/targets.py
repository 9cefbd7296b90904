"""Meeting a target FER. A prediction can be off severalfold, so decoding has to confirm it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from neuralpolar.checks import InputError
from neuralpolar.evaluation.error_rates import ErrorCount

# The errors that a code right at the target would make in a check.
_FEWEST_ERRORS, _MOST_ERRORS = 20, 200
# A check may take this many times the frames of the design.
_PATIENCE = 512


@dataclass(frozen=True)
class Target:
    """A FER, and the number of frames on which a code must show that it keeps below it."""

    fer: float
    frames: int

    @classmethod
    def of(cls, fer: float, design_frames: int, usual_frames: int, remedy: str) -> "Target":
        frames = max(min(design_frames, _MOST_ERRORS / fer), _FEWEST_ERRORS / fer)
        if frames > _PATIENCE * max(design_frames, usual_frames):
            raise InputError(
                f"target_fer={fer:g} cannot be confirmed in fewer than {frames:.2g} frames; "
                + remedy.format(math.ceil(frames / _PATIENCE))
            )
        return cls(fer, math.ceil(frames))

    @property
    def aim(self) -> float:
        """The highest FER at which a check is likely to pass."""
        return self.fer * (1 - 2.5 / (self.fer * self.frames) ** 0.5)

    def is_met(self, count: Callable[[int, int], ErrorCount]) -> bool:
        """`count` takes the most frames to decode, and the errors at which to stop."""
        errors = count(self.frames, math.ceil(self.fer * self.frames))
        return errors.fer_interval[1] <= self.fer or self.fer == 1


def largest_size(is_met: Callable[[int], bool], first: int, fewest: int, most: int, n: int) -> int:
    """The most bits that meet a target, to within 0.4 % of `n`, or else one less than `fewest`."""
    low, high, size, step = fewest - 1, most + 1, first, 1 + n // 128
    while high - low > 1 + n // 256 * (low >= fewest):
        size = size if low < size < high else (low + high) // 2
        low, high, size = (size, high, size + step) if is_met(size) else (low, size, size - step)
        step *= 2
    return low


def spare_for_sampling(n: int, frames: float) -> int:
    """The bits to give up because a link may be worse than its recording of so many frames.

    The size that a recording confirms is too high by about 1.5 units of sqrt(n / frames), since the
    bits were ranked on the same noise, and it varies between recordings by about one such unit.
    """
    return round(3.5 * (n / frames) ** 0.5)
