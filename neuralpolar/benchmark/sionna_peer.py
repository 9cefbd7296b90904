"""Sionna's decoders, where the `bench` extra is installed."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import packages_distributions
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from neuralpolar.codes.nr import NRCode
from neuralpolar.codes.polar import PolarCode
from neuralpolar.formats.code_file import load_code, save_code


def is_installed() -> bool:
    return find_spec("sionna") is not None


def distributions() -> list[str]:
    return packages_distributions().get("sionna", [])[:1]


def decoder(code: PolarCode, list_size: int, device: torch.device) -> Callable[[Tensor], Tensor]:
    """For a code in natural order with zeros frozen. It takes the same logits as `models.LLR`."""
    from sionna.phy.fec.polar import PolarSCDecoder, PolarSCLDecoder

    frozen, where = _frozen(code), _name(device)
    if list_size == 1:
        return PolarSCDecoder(frozen, code.n, device=where)
    return PolarSCLDecoder(frozen, code.n, list_size, device=where)


def bp_decoder(code: PolarCode, rounds: int, device: torch.device) -> Callable[[Tensor], Tensor]:
    from sionna.phy.fec.polar import PolarBPDecoder

    return PolarBPDecoder(_frozen(code), code.n, rounds, device=_name(device))


def nr_decoder(code: NRCode, list_size: int, device: torch.device) -> Callable[[Tensor], Tensor]:
    """For an uplink code of one segment, without parity-check bits."""
    from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder

    encoder = Polar5GEncoder(code.k, code.length, device=_name(device))
    return Polar5GDecoder(encoder, "SCL", list_size, device=_name(device))


def _frozen(code: PolarCode) -> np.ndarray:
    return np.setdiff1d(np.arange(code.n), code.info_set)


def _name(device: torch.device) -> str:
    return "cpu" if device.type == "cpu" else f"cuda:{device.index or 0}"


def compiled_speed(
    code: PolarCode, list_size: int, frames: int, device: torch.device, limit: float
) -> dict[str, float | str]:
    """Try `torch.compile` in a process of its own, which can be stopped after `limit` seconds."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "code.json")
        save_code(code, path, overwrite=True)
        settings = path, list_size, frames, device, torch.get_num_threads()
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, *map(str, settings)],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            output = process.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            return {"outcome": f"not compiled within {limit:g} s"}
        finally:
            if process.poll() is None:
                _stop(process)
    if process.returncode:
        return {"outcome": f"failed with exit status {process.returncode}"}
    warm_up, speed = map(float, output.split()[-2:])
    return {"outcome": "compiled", "warm_up_seconds": warm_up, "frames_per_second": speed}


def _stop(process: subprocess.Popen) -> None:
    if hasattr(os, "killpg"):
        os.killpg(process.pid, signal.SIGKILL)  # with the compilers that it has started
    process.kill()
    process.wait()


@torch.no_grad()
def _time_compiled(path: str, list_size: str, frames: str, device: str, threads: str) -> None:
    torch.set_num_threads(int(threads))
    code = load_code(path)
    compiled = torch.compile(decoder(code, int(list_size), torch.device(device)))
    logits, times = torch.randn(int(frames), code.n, device=device), []
    for _ in range(4):
        start = time.perf_counter()
        compiled(logits).cpu()
        times.append(time.perf_counter() - start)
    print(times[0], len(logits) / min(times))


if __name__ == "__main__":
    _time_compiled(*sys.argv[1:])
