"""Learned models: trellises beside the exact ones, `nsc` at its published size, and training."""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import torch

from neuralpolar.backends.program.program import Node, pruned_tree
from neuralpolar.benchmark.timing import Bench, Rows, frame_error_rate
from neuralpolar.channels import ISI, Ising, Trapdoor
from neuralpolar.channels.sources import Simulation
from neuralpolar.checks import Config
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.devices import moved, using_threads
from neuralpolar.display import silenced
from neuralpolar.links.aligned import Aligned
from neuralpolar.links.capture import Capture
from neuralpolar.links.synchronisation.front_end import Lock
from neuralpolar.models import NSC, NeuralTrellis, analytic
from neuralpolar.models.base import Model
from neuralpolar.tensors import as_tensor
from neuralpolar.training.link import ChannelLike
from neuralpolar.training.soap import Soap
from neuralpolar.training.tiles import step_loss, training_mode
from neuralpolar.workflows.design import design_code
from neuralpolar.workflows.train import train

_LINK_RATE = 0.9
N, K = 1024, 410
_BATCH, _TRAINING_BATCH, _MATRIX = 256, 16, 2048
_FIRST_BATCH = """
import sys, time, torch, neuralpolar as npl
torch.set_num_threads(int(sys.argv[1]))
y = torch.randn({batch}, {n}, device=sys.argv[2])
start = time.perf_counter()
npl.Decoder(npl.PolarCode({n}, {info_set}), npl.models.NSC()).to(y.device)(y).cpu()
print(time.perf_counter() - start)
"""
_BRIEF: Config = {"tutor": False, "validation_frames": 2, "test_frames": 2, "progress": False}
_CASES: dict[str, tuple[type[Model], Config]] = {
    "neural_trellis, default steps": (NeuralTrellis, {"steps": 500}),
    "nsc, default steps": (NSC, {"steps": 200}),
    "nsc, steps of 16 blocks of 1024": (NSC, {"steps": 20, "batch_size": 16, "n": 1024}),
}


@torch.enable_grad()
@silenced()
def _trained(bench: Bench, channel: ChannelLike) -> NeuralTrellis:
    options: Config = {"steps": 2, "test_frames": 2, "max_states": 2} if bench.quick else {}
    return train(channel, "neural_trellis", device=bench.device, progress=False, **options).model


def trellis_speeds(bench: Bench) -> Rows:
    """From outputs to messages, on the same code and frames."""
    rows, frames, generator = [], 32 if bench.quick else bench.frames(4096), bench.generator
    cases = ("Ising", Ising(), 340), ("trapdoor", Trapdoor(), 340), ("ISI, m = 2", ISI(), 770)
    for name, channel, k in cases[:1] if bench.quick else cases:
        bench.show(f"training on {name}")
        models = _trained(bench, channel), analytic(channel).to(bench.device)
        code = design_code(models[1], channel, N, k, frames=frames, generator=generator)
        messages, y = bench.transmit(code, channel, frames)
        jobs = [partial(Decoder(code, model), y) for model in models]
        fers = [frame_error_rate(job(), messages) for job in jobs]
        learned, exact = bench.race(jobs)
        row = {"channel": name, "states": models[0].states, "fer": fers[0], "fer_of_sct": fers[1]}
        row |= {"frames_per_second": frames / learned, "those_of_sct": frames / exact}
        rows.append(row | {"share_of_sct": exact / learned})
    return rows


def recording_speed(bench: Bench, path: str) -> Rows:
    """From samples to message bits: those of one row a symbol, and the raw ones if they differ."""
    bench.show("training on the recording")
    model = _trained(bench, capture := Capture.read(path))
    code = design_code(model, capture, N, round(_LINK_RATE * N), generator=bench.generator)
    aligned, decoder = capture.aligned, Decoder(code, model)
    symbols = model.layout.block_shape(N)[0]
    frames = len(aligned.y) // symbols
    passes = 1 if bench.quick else -(-bench.frames(4096) // frames)

    def decode(rows: Callable[[], np.ndarray]) -> torch.Tensor:
        y = np.concatenate([rows()[: frames * symbols] for _ in range(passes)])
        return decoder(moved(as_tensor("y", y), bench.device).unflatten(0, (-1, symbols)))

    jobs = {"lined up": partial(decode, lambda: aligned.y)}
    if aligned.front_end and aligned.front_end.is_tracked:
        jobs["raw"] = partial(decode, partial(_followed, aligned))
    for job in jobs.values():
        job()
    bits = passes * frames * code.k
    return [
        {"samples": name, "states": model.states, "message_megabits_per_second": bits / time / 1e6}
        for name, time in zip(jobs, bench.race(list(jobs.values())), strict=True)
    ]


def _followed(aligned: Aligned) -> np.ndarray:
    """The model's input again, by the front end's own decisions from the first symbol on."""
    assert aligned.front_end and aligned.trace
    front, first = aligned.front_end, aligned.trace.tracks[:1]
    tracked = first.times, first.phases, first.frequencies, first.gains
    time, phase, frequency, gain = (float(track[0]) for track in tracked)
    series, period = aligned.trace.lock.series, aligned.trace.lock.period
    lock = Lock(series, 0, time, period, phase, frequency, gain, blocks=4)
    tracks = front.advance(lock, np.full((len(aligned.y), len(front.noise)), np.nan))
    return front.rows(lock, tracks, series.is_paired)


def nsc_speed(bench: Bench) -> Config:
    """The speed of `nsc` at the size that its authors published, which needs no trained weights."""
    bench.show("nsc")
    channel, generator = Ising(), bench.generator
    code = design_code(analytic(channel), channel, N, K, frames=2000, generator=generator)
    model, source = NSC(embedding=16, hidden=64, layers=2).to(bench.device), Simulation(channel)
    frames = 16 if bench.quick else bench.frames(_BATCH)
    blocks = 2 if bench.quick else bench.frames(_TRAINING_BATCH)
    decode = partial(Decoder(code, model), source.draw(frames, N, generator).y)
    decode(), decode()
    matrix = torch.randn(_MATRIX, _MATRIX, generator=generator, device=bench.device)
    optimizer = Soap(model.parameters(), 1e-4)

    @torch.enable_grad()
    @training_mode()
    def step() -> None:
        optimizer.zero_grad()
        step_loss(model, source.draw(blocks, N, generator)).backward()
        optimizer.step()

    step()
    decoding, product, training = bench.race([decode, lambda: matrix @ matrix, step])
    rate, matrix_rate = frames * operations(model, code) / decoding, 2 * _MATRIX**3 / product
    training_rate = blocks * training_operations(model, N) / training
    with TemporaryDirectory() as empty:
        after_install = _first_batch(bench, code, {"NUMBA_CACHE_DIR": empty})
    return {
        "frames_per_second": frames / decoding,
        "gflops": rate / 1e9,
        "matrix_gflops": matrix_rate / 1e9,
        "share_of_matrix_rate": rate / matrix_rate,
        "training_blocks_per_second": blocks / training,
        "training_share_of_matrix_rate": training_rate / matrix_rate,
        "first_batch_seconds": _first_batch(bench, code, {}),
        "first_batch_seconds_without_cache": after_install,
    }


def operations(model: NSC, code: PolarCode) -> int:
    """The multiplications and additions in the matrix products that SC executes for one frame."""
    check, bit, decision = map(_cost, (model.check, model.bit, model.decision))

    def subtree(node: Node, making: int) -> int:
        if node.is_frozen:
            return 0
        if node.children is None:
            return making + decision
        first, second = node.children
        return making * node.size + subtree(first, check) + subtree(second, bit)

    return subtree(pruned_tree(code.n, code.info_set), _cost(model.reader))


def training_operations(model: NSC, n: int) -> int:
    """The same count for the loss of one block and its gradient."""
    depths, first = n.bit_length() - 1, model.reader.network.layers[0]
    levels = depths * n // 2 * (_cost(model.check) + _cost(model.bit))
    ends = n * (_cost(model.reader) + (depths + 1) * _cost(model.decision))
    return 3 * (levels + ends) - n * _cost(first)


def _cost(network: torch.nn.Module) -> int:
    return 2 * sum(weights.numel() for weights in network.parameters() if weights.ndim == 2)


def _first_batch(bench: Bench, code: PolarCode, environment: dict[str, str]) -> float:
    """In a new process, from building the decoder to the decoded bits."""
    program = _FIRST_BATCH.format(batch=_BATCH, n=N, info_set=code.info_set)
    command = sys.executable, "-c", program, str(torch.get_num_threads()), str(bench.device)
    return float(subprocess.check_output(command, env=os.environ | environment))


@contextmanager
def _busy_process() -> Iterator[None]:
    """It ends with its input, so it cannot outlive this one."""
    program = "import sys, threading as t\n(w := t.Thread(target=sys.stdin.read)).start()\n"
    command = sys.executable, "-c", program + "while w.is_alive(): pass"
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        yield


@torch.enable_grad()
def _train(kind: type[Model], options: Config, threads: int, is_crowded: bool) -> None:
    with using_threads(threads), silenced(), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # so few steps learn little
        if is_crowded:
            stack.enter_context(_busy_process())
        train(Ising(), kind(), device="cpu", **_BRIEF | options)


def training_times(bench: Bench) -> Rows:
    """Whole calls of `train` on the CPU's threads, alone and beside another program."""
    rows, threads = [], torch.get_num_threads()
    for name, (kind, options) in _CASES.items() if bench.device.type == "cpu" else ():
        bench.show(name)
        _train(kind, brief := options | {"steps": 1}, threads, False)
        job = partial(_train, kind, brief if bench.quick else options)
        setups = (1, False), (threads, False), (threads, True)
        one, every, crowded = bench.race([partial(job, *setup) for setup in setups], 3)
        row = {"training": name, "seconds_on_one_thread": one}
        row["speed_with_all_threads"] = one / every
        rows.append(row | {"time_beside_a_busy_process": crowded / one})
    return rows
