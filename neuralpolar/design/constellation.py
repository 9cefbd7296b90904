"""The levels of a link's constellation, and the laws by which a code may send its points."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr

from neuralpolar.channels.sources import Source
from neuralpolar.checks import InputError
from neuralpolar.design.request import Request
from neuralpolar.models.base import Model
from neuralpolar.models.levels import Levels
from neuralpolar.models.shaped import symbol_process

# The share of the points' variance that a grid must explain. An amplifier bends it.
_ON_A_GRID = 0.9
# The bits a symbol that a law for each axis may lose.
_LOSS = 0.02
_STEPS_IN_A_NAT, _RAREST = 8, 1e-4
# Each share of the power that "best" tries, against the one before.
_STEP = 0.85


def levels_to_try(model: Model, source: Source, request: Request) -> list[Levels | None]:
    """The forms that a design tries for as long as each gains. None is a code without levels."""
    levels, is_grid = levels_of(model, source) if request.allows_levels else (None, False)
    power, recorded = request.mean_power, symbol_process(model)
    if (power and not is_grid) or (request.multilevel is True and not levels):
        raise InputError(
            "mean_power needs PAM or square QAM, and a multilevel code two bits on an axis; on a "
            "function or a recording, train a model with an equaliser, which finds the points"
        )
    is_asked = bool(power) or request.multilevel is True
    if recorded and recorded.is_constrained:  # a list cannot promise to avoid a point
        if is_asked:
            raise InputError("a multilevel code needs all 2^m points; leave out its keys")
        return [None]
    if not levels or model.process or (request.n % levels.width and not is_asked):
        return [None]
    if power and power != "best":
        return [bell_shaped(levels, float(power))]
    first = levels
    if recorded and (receiver := model.fitted_receiver) and receiver.shares is not None:
        first = as_recorded(levels, receiver.shares.cpu().double().mean(0).numpy())
    if power:
        shares = first.mean_power * _STEP ** np.arange(1, 50)
        return [first, *(bell_shaped(levels, s) for s in shares[shares > 1.2 * min(levels.powers)])]
    return [first] if recorded or is_asked else [None] if model.is_classical else [None, first]


def levels_of(model: Model, source: Source) -> tuple[Levels | None, bool]:
    """The levels of the simulator's points or the receiver's, and whether those are PAM or QAM.

    Gray labels come first. Others follow from where the points lie.
    """
    receiver, channel = model.fitted_receiver, source.simulator
    if channel and (known := channel.known_points()) is not None:
        points = known.numpy(force=True).astype(complex)
    elif receiver and receiver.rotations == 1:
        points = receiver.points[0, :, :2].numpy(force=True) @ [1, 1j][: receiver.axes]
    else:
        return None, False
    points, width = points - points.mean(), len(points).bit_length() - 1
    gray, side = (places := np.arange(len(points))) ^ places >> 1, 2 ** (width // 2)
    along = (points * np.exp(-0.5j * np.angle(np.sum(points**2)))).real
    grids = [gray[:, None], along.argsort()[:, None]]
    if not width % 2:
        upright = points * np.exp(-0.25j * np.angle(-np.sum(points**4)))
        columns = upright.real.argsort().reshape(side, side)
        grids.insert(1, side * gray[:side, None] + gray[:side])
        grids.append(np.take_along_axis(columns, upright.imag[columns].argsort(), 1))

    def fit(grid: np.ndarray) -> float:
        axes = [axis - axis.mean() for axis in np.indices(grid.shape) if axis.any()]
        explained = sum(abs(np.vdot(axis, points[grid])) ** 2 / np.sum(axis**2) for axis in axes)
        return explained / (np.sum(abs(points) ** 2) + 1e-30)

    best = max(map(fit, grids))
    grid = next(grid for grid in grids if best < _ON_A_GRID or fit(grid) > 0.98 * best)
    if is_square := grid.shape[1] > 1:  # its axes may just take turns
        is_square = not np.array_equal(grid, side * (row := grid[0] % side)[:, None] + row)
        grid = grid if is_square else row
    try:
        return Levels(grid.ravel().tolist(), 1 + is_square), best >= _ON_A_GRID
    except InputError:  # an axis has a single bit, or too many
        return None, False


def bell_shaped(levels: Levels, mean_power: float) -> Levels:
    """The law of most entropy at that power, which is Maxwell-Boltzmann's."""
    if mean_power < 1.01 * (least := levels.powers.min()):
        raise InputError(f"mean_power={mean_power:g} must be above the inner points', {least:.3g}")
    levels = replace(levels, costs=np.rint((levels.powers / least - 1) / 8).astype(int).tolist())
    price = brentq(lambda p: replace(levels, price=p).law @ levels.powers - mean_power, 0, 100)
    return replace(levels, price=float(f"{price:.4g}"), mean_power=mean_power)


def as_recorded(levels: Levels, shares: np.ndarray) -> Levels:
    """The law of labels that have these `shares`: for each axis, or else for whole symbols."""
    places = levels.places(width := len(shares).bit_length() - 1)
    law = sum(np.bincount(axis, shares, 2**levels.depth) for axis in places.T) / places.shape[1]
    loss = (places.shape[1] * entr(law).sum() - entr(shares).sum()) / np.log(2)
    levels = replace(levels, mean_power=round(law @ levels.powers, 4))
    if loss > _LOSS and width > levels.depth:
        labels = np.lexsort(places.T[::-1])
        levels, law = Levels(labels.tolist(), mean_power=levels.mean_power), shares[labels]
    costs = np.rint(-_STEPS_IN_A_NAT * np.log((law / law.max()).clip(min=_RAREST))).astype(int)
    return replace(levels, costs=costs.tolist(), price=1 / _STEPS_IN_A_NAT)
