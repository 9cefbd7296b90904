"""The keys of the `code` group that choose guard bands or a sparse generator."""

import math
from typing import Any

from neuralpolar.channels import AWGN
from neuralpolar.checks import InputError
from neuralpolar.cli.job import as_list
from neuralpolar.codes.guard_bands import GuardBands
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.splitting import Splitting
from neuralpolar.codes.wrapping import Wrapping

# The columns of `reported`.
COLUMNS = (
    "wrapping",
    "length",
    "rate",
    "unadjusted_rate",
    "adjusted_ebn0_db",
    "unadjusted_ebn0_db",
)
_NEEDS = {"guard_xi": "guard_n0", "scheme": "max_column_weight", "noise": "max_column_weight"}
_SEARCHED_XI = [0.1, 0.3, 0.5, 0.7, 0.9]


def wrappings(config: dict[str, Any], n: int) -> list[Wrapping | None]:
    """Every combination of the keys' values."""
    for key, needed in _NEEDS.items():
        if config[key] is not None and config[needed] is None:
            raise InputError(f"{key} has no effect without code.{needed}")
    n0, xi, bound = config["guard_n0"], config["guard_xi"], config["max_column_weight"]
    if n0 is not None and bound is not None:
        raise InputError("guard_n0 and max_column_weight do not go together; give only one")
    if bound is not None:
        options = {key: config[key] for key in ("scheme", "noise") if config[key] is not None}
        return [Splitting(own, **options) for own in as_list("max_column_weight", bound)]
    if n0 is None:
        return [None]
    if xi is None:
        xi = "auto" if n0 == "auto" else GuardBands.xi
    levels = range(min(2, n.bit_length() - 1), n.bit_length())
    distinct: dict[bytes, Wrapping | None] = {}
    for level in levels if n0 == "auto" else as_list("guard_n0", n0):
        for share in _SEARCHED_XI if xi == "auto" else as_list("guard_xi", xi):
            bands = GuardBands(level, share)
            distinct.setdefault(bands.positions(n).tobytes(), bands)
    return list(distinct.values())


def reported(code: PolarCode, channel: Any) -> dict[str, Any]:
    """The rates with the extra channel uses counted, and without them as in the papers."""
    if code.wrapping is None:
        return {}
    rates = [code.rate, code.k / code.n]
    values: list[Any] = [str(code.wrapping), code.length, *rates]
    if isinstance(channel, AWGN):
        values += [-10 * math.log10(2 * r * channel.noise_var) if r else None for r in rates]
    return dict(zip(COLUMNS, values, strict=False))
