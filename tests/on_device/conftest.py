"""These tests run on the stand-in, with and without float64, or on the GPU that DEVICE names."""

import gc
import os

import pytest
import stand_in

REAL = os.environ.get("DEVICE")
if not REAL:
    stand_in.install()


@pytest.fixture(params=[REAL] if REAL else ["like cuda", "like mps"])
def device(request):
    if REAL:
        yield REAL
        return
    stand_in.BACKEND.reset(2**30, has_doubles=request.param == "like cuda")
    yield stand_in.NAME
    assert stand_in.BACKEND.counts.launches, "nothing ran on the device"


@pytest.fixture
def backend():
    """The stand-in's memory and counts."""
    if REAL:
        pytest.skip("only the stand-in can count")
    gc.collect()
    stand_in.BACKEND.reset()
    return stand_in.BACKEND
