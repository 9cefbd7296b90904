"""Compiled CPU kernels. They accelerate the tensor path, which defines the results.

Kernels work on vectors of 16 lanes, one lane for each frame or list path. They see only NumPy
arrays and check no bounds, so their callers pass contiguous arrays of the stated shapes.
"""

from typing import Any

import numpy as np

LANES = 16
# Up to here, frames are decoded sooner one by one than side by side.
FEW_FRAMES = 3
# Numba would compile a routine a second time for a literal 1.
ONE: Any = np.intp(1)
# A shaped code's decoder takes at most this logit out of a posterior, on either path. Posteriors
# saturate, so a surer prior could outweigh one that the channel has made certain.
SUREST_PRIOR = 15.0
# Odds beyond these count as a hard constraint. A bit with the threshold `GIVES_WAY` obeys one, and
# otherwise keeps its value.
CERTAIN_ODDS = 2.0**30
GIVES_WAY = -1.0
# The kernels take up to `MOST_STATES`. Beyond `COMPILED_STATES`, only a power of two gains by that.
COMPILED_STATES, MOST_STATES = 16, 32
COMPILED_UNITS = 256
# 8-bit min-sum counts a logit in these steps, up to 127 of them.
STEPS_IN_A_LOGIT = 8
MOST_STEPS = 127
