"""Captures as NumPy archives."""

import zipfile
import zlib
from collections.abc import Sequence

import numpy as np

from neuralpolar.channels.capture import Capture
from neuralpolar.checks import InputError, first_line
from neuralpolar.io.files import PathLike, existing_file


def load_capture(path: PathLike, split: Sequence[float] = (0.6, 0.2, 0.2)) -> Capture:
    """Read the arrays `x` and `y` of an .npz file."""
    file = existing_file(path, "capture")
    if not zipfile.is_zipfile(file):
        raise InputError(
            f"{file} is not a whole .npz archive; write one with numpy.savez(path, x=x, y=y)"
        )
    try:
        with np.load(file, allow_pickle=False) as archive:
            if not {"x", "y"} <= set(archive):
                raise InputError(f"it needs arrays x and y, but holds {sorted(archive)}")
            x, y = archive["x"], archive["y"]
        return Capture(x, y, split)
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"capture {file}: {first_line(error)}") from None
