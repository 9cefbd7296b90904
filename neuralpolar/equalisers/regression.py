"""Least squares from moments, so that many sets of taps can be tried at the cost of one pass."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

ROWS_AT_ONCE = 2048
# A tap must win this many times what it would by chance.
PRICE = 2.5


def windows_at(values: Tensor, rows: Tensor, reach: int) -> Iterator[Tensor]:
    """The values ``[symbols, size]`` within `reach` of each row, by lag, a few at a time."""
    windows = pad(values, (0, 0, reach, reach)).unfold(0, 2 * reach + 1, 1).mT
    return (windows[piece].flatten(1) for piece in rows.split(ROWS_AT_ONCE))


@dataclass(frozen=True)
class Regression:
    """The mean products of regressors and then `targets` more columns, over `rows` rows.

    Its methods take the regressors that are `used`, as a mask, a slice or a list.
    """

    moments: Tensor
    targets: int
    rows: int

    @classmethod
    def of(cls, batches: Iterable[Tensor], targets: int, ridge: float) -> "Regression":
        """From rows ``[rows, regressors + targets]``, real or complex."""
        total, count = torch.zeros((), dtype=torch.float64), 0
        for rows in batches:
            products = rows.mH @ rows
            total = products.to(torch.promote_types(rows.dtype, torch.float64)) + total
            count += len(rows)
        moments = total / count
        moments.diagonal().add_(ridge)
        return cls(moments, targets, count)

    @classmethod
    def of_windows(
        cls,
        values: Tensor,
        rows: Tensor,
        targets: Tensor,
        reach: int,
        like: "Regression | None" = None,
    ) -> "Regression":
        """The targets ``[rows, targets]`` on `windows_at` those rows.

        An earlier regression on the same windows, `like`, saves forming their products again.
        """
        pairs = zip(windows_at(values, rows, reach), targets.split(ROWS_AT_ONCE), strict=True)
        batches, count = (torch.cat(pair, 1) for pair in pairs), targets.shape[1]
        if not like:
            return cls.of(batches, count, 1e-5)
        moments = like.moments.clone()
        cross = sum((batch[:, -count:].mH @ batch).to(moments.dtype) for batch in batches)
        moments[-count:] = cross / like.rows
        moments[:, -count:] = moments[-count:].mH.clone()
        return cls(moments, count, like.rows)

    def centred(self) -> "Regression":
        """With the first regressor, which is a constant one, taken out of all the others."""
        means = self.moments[0, 1:] / self.moments[0, 0]
        moments = self.moments[1:, 1:] - self.moments[1:, :1] * means
        return Regression(moments, self.targets, self.rows)

    def whitened(self, used: Tensor | slice | list[int]) -> tuple[Tensor, Tensor]:
        """The regressors' Cholesky factor, and their whitened products with the targets."""
        rows = self.moments[: -self.targets][used]
        root = torch.linalg.cholesky(rows[:, : -self.targets][:, used])
        return root, torch.linalg.solve_triangular(root, rows[:, -self.targets :], upper=False)

    def taps(self, used: Tensor | slice | list[int]) -> Tensor:
        """``[regressors, targets]``, with zeros for those that are not used."""
        root, cross = self.whitened(used)
        taps = torch.zeros_like(self.moments[: -self.targets, -self.targets :])
        taps[used] = torch.linalg.solve_triangular(root.mH, cross, upper=True)
        return taps

    def errors(self, used: Tensor | slice | list[int]) -> Tensor:
        """The mean products of what is left of the targets."""
        cross = self.whitened(used)[1]
        return self.moments[-self.targets :, -self.targets :] - cross.mH @ cross

    def cost(self, used: Tensor) -> float:
        """The errors' mean log power, and a price for each regressor of the mask."""
        powers = self.errors(used).diagonal().real.clamp(min=1e-12)
        return float(powers.log().mean() + PRICE * used.sum() / self.rows)
