"""Polar codes for channels that nobody has a model of.

Names load on first use, so that the command line can answer before PyTorch is imported.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
