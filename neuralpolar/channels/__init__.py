"""Batched channel simulators. Each maps bits ``[..., n]`` to real or complex outputs."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
