"""Running the walk on the compiled kernels, in chunks and in threads."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.interface import Policy, UnsupportedError
from neuralpolar.backends.kernels import FEW_FRAMES, LANES
from neuralpolar.backends.kernels.threads import in_threads
from neuralpolar.backends.kernels.vectors.memory import workspace
from neuralpolar.backends.kernels.walks import walk
from neuralpolar.backends.numba import calls
from neuralpolar.backends.numba.node_tables import NodeTable, node_table, prior_table
from neuralpolar.backends.program.program import Program, every_leaf
from neuralpolar.backends.tensor.sweep import NEGLIGIBLE
from neuralpolar.checks import InputError
from neuralpolar.codes.transform import channel_positions
from neuralpolar.models.base import Model, check_values
from neuralpolar.models.prior import Prior
from neuralpolar.modes import in_mode
from neuralpolar.tensors import BIT

_FLOATS_IN_A_CHUNK = 2**22
# The lanes times embedding floats that repay starting a thread.
_WORK_FOR_A_THREAD = 2**18
# Sixteen lanes of a long code with a large trellis would take more floats than this. The tensor
# path can hold a single frame.
_MOST_FLOATS = 2**27


def fits(n: int, width: int) -> bool:
    return 2 * n * width * LANES <= _MOST_FLOATS


def _table_for(model: Model, n: int, policy: Policy, may_be_alone: bool) -> NodeTable:
    if (spec := model.node_spec()) is None:
        raise UnsupportedError(f"{type(model).__name__} has arithmetic of its own")
    prior = policy.shaping.prior.width if policy.shaping else 0
    table = node_table(spec)
    is_alone = policy.list_size == 1 and not prior and calls.takes_frames_alone(table.nodes)
    width = (spec.width + prior) // (LANES if is_alone and may_be_alone else 1)
    if policy.list_size < LANES and not fits(n, width):
        raise UnsupportedError(f"{LANES} frames of length {n} would take too much memory")
    return table


class _Runner:
    """Gives a kernel the inputs of a program's walk, a chunk at a time and in threads."""

    backend = "numba"

    def __init__(self, program: Program, model: Model, policy: Policy) -> None:
        self.program, self.model, self.n = program, model, program.n
        self.table = _table_for(model, program.n, policy, len(program.info_rows) > 0)
        self.blocks = -(-policy.list_size // LANES)

    def _unit(self, together: int) -> int:
        """The frames that repay starting a thread."""
        work = self.n * self.model.width * LANES * self.blocks
        return together * max(1, _WORK_FOR_A_THREAD // work)

    def run(
        self,
        y: Tensor,
        task: Callable[[int, np.ndarray, slice], bool],
        together: int = LANES,
        takes_int8: bool = False,
    ) -> None:
        """Call ``task(thread, inputs, frames)`` for all of `y`, in multiples of `together`."""
        is_direct = takes_int8 if y.dtype == torch.int8 else y.dtype == torch.float32
        is_direct &= self.table.reads_outputs
        floats, unit = self.n * self.model.width, self._unit(together)
        chunk = unit * torch.get_num_threads()
        chunk *= max(1, _FLOATS_IN_A_CHUNK // (floats * chunk))
        if is_direct and y.is_contiguous():
            chunk = max(chunk, len(y))  # nothing is copied

        def share(thread: int, start: int, stop: int) -> bool:
            return task(thread, inputs[start:stop], slice(done + start, done + stop))

        for done in range(0, len(y), chunk):
            outputs = y if len(y) <= chunk else y[done : done + chunk]
            if self.model.alphabet_size is not None:
                check_values(self.model, outputs)
            if is_direct:
                inputs = np.ascontiguousarray(outputs.numpy(force=True))
            else:
                with in_mode(model_kernels=True):
                    inputs = self.table.inputs(outputs).numpy(force=True)[:, : self.n]
                inputs = np.ascontiguousarray(inputs, np.float32).reshape(len(inputs), -1)
            if not all(in_threads(share, len(inputs), unit)):
                check_values(self.model, outputs)
                raise InputError("the model gives NaN on these outputs")


class NumbaDecoder(_Runner):
    """An `Executable`.

    Attributes:
        batch: The kernel for many frames.
        single: That for up to `FEW_FRAMES`, which may be the same.
    """

    def __init__(self, program: Program, model: Model, policy: Policy, _: torch.device) -> None:
        super().__init__(program, model, policy)
        self.policy, self.k = policy, program.k
        self.batch = calls.batch_call(program, self.table, policy)
        self.single = calls.single_call(program, self.table, policy) or self.batch

    def __call__(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        call, weights = self.single if len(y) <= FEW_FRAMES else self.batch, self.table.weights()
        messages, passed = np.empty((len(y), self.k), np.int8), np.empty(len(y), bool)
        values = np.ascontiguousarray(frozen.numpy())

        def task(_: int, inputs: np.ndarray, frames: slice) -> bool:
            its_frozen = values if len(values) == 1 else values[frames]
            return call.run((inputs, its_frozen, messages[frames], passed[frames]), weights)

        self.run(y, task, call.frames, call.takes_int8)
        return torch.from_numpy(messages), torch.from_numpy(passed)

    def at_once(self, y: np.ndarray, frozen: np.ndarray) -> np.ndarray | None:
        """The messages for outputs that the kernel reads as they are. None if it cannot."""
        is_few, weights = len(y) <= FEW_FRAMES, self.table.weights()
        call = self.single if is_few else self.batch
        y = y * np.float32(self.table.int8_unit) if is_few and y.dtype == np.int8 else y
        if y.dtype != np.float32 and not (y.dtype == np.int8 and call.takes_int8):
            return None
        messages, passed = np.empty((len(y), self.k), np.int8), np.empty(len(y), bool)
        if is_few:
            return messages if call.run((y, frozen, messages, passed), weights) else None

        def share(_: int, a: int, b: int) -> bool:
            return call.run((y[a:b], frozen, messages[a:b], passed[a:b]), weights)

        return messages if all(in_threads(share, len(y), self._unit(call.frames))) else None


class NumbaGenie(_Runner):
    """A `Genie`."""

    def __init__(self, program: Program, model: Model, _: torch.device) -> None:
        super().__init__(program, model, Policy())
        rows = calls.input_rows(program.input_order, self.table.nodes.width)
        self.plan = program.n, program.steps, rows, program.input_order

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        nodes, weights = self.table.nodes, self.table.weights()
        sent = x.to(BIT).contiguous().numpy()
        totals = np.zeros((torch.get_num_threads(), self.n, 3))
        buffers = [
            (*calls.walk_buffers(self.program, self.table, 1), workspace(3 * self.n, np.float32))
            for _ in totals
        ]

        def task(thread: int, inputs: np.ndarray, frames: slice) -> bool:
            arrays = inputs, sent[frames], totals[thread]
            return walk.measure(nodes, weights, self.plan, buffers[thread], arrays, NEGLIGIBLE)

        self.run(y, task)
        return torch.from_numpy(totals.sum(0).T)


executable, genie = NumbaDecoder, NumbaGenie


def shaped_words(prior: Prior, thresholds: np.ndarray, u: Tensor) -> Tensor:
    """The walk of `policies.Shaper`, from u ``[frames, n]`` to codewords."""
    rows, n = u.contiguous().numpy(), u.shape[1]
    words, table = np.empty_like(rows), prior_table(prior, thresholds)
    plan = n, every_leaf(n), np.arange(n), channel_positions(n, "bit_reversed", u.device).numpy()

    def share(_: int, start: int, stop: int) -> None:
        buffers = workspace(2 * n * prior.width, np.float32), workspace(n, np.int8)
        walk.shape(table, plan, buffers, rows[start:stop], words[start:stop])

    in_threads(share, len(rows), LANES)
    return torch.from_numpy(words)
