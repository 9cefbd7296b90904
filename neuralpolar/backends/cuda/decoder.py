"""Running a program on the card: E a tile of frames at a time, and then one launch for the walk."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from neuralpolar.backends.cuda import self_check
from neuralpolar.backends.cuda.card import Argument, Kernel, card_for
from neuralpolar.backends.cuda.layout import layout_for
from neuralpolar.backends.cuda.reader import read_windows
from neuralpolar.backends.cuda.tables import Tables, packed_nodes
from neuralpolar.backends.interface import Policy, UnsupportedError
from neuralpolar.backends.program.program import Program
from neuralpolar.backends.tensor.sweep import leaf_sums
from neuralpolar.checks import InputError
from neuralpolar.devices import Batches, working_bytes
from neuralpolar.models.base import Model, check_values
from neuralpolar.models.nodes import NetworkNodes
from neuralpolar.modes import in_mode
from neuralpolar.tensors import BIT, is_checked

# Asking for the free memory takes longer than decoding a few frames, which need less than this.
_LITTLE_MEMORY = 2**24
# E's temporaries for each bit: some copies of the model's width, and a few floats more.
_COPIES, _SPARE_FLOATS = 3, 8


class _Walk(ABC):
    """A kernel that has passed its self-check, with the tables of one program."""

    backend = "cuda"

    def __init__(
        self, program: Program, model: Model, policy: Policy, device: torch.device, is_genie: bool
    ) -> None:
        card = card_for(device)
        if (spec := model.node_spec()) is None:
            raise UnsupportedError(f"no CUDA kernel does the arithmetic of {type(model).__name__}")
        self.program, self.model, self.spec, self.device = program, model, spec, device
        self.layout = layout_for(program, spec, policy, card.architecture, is_genie)
        self.tables = Tables.of(program, device, is_by_lane=not self.layout.workspace)
        if is_genie:  # x takes the place of the frozen values
            columns = torch.from_numpy(program.input_order).to(device, torch.int32)
            self.tables.frozen_columns.copy_(columns)
        self.absent = None
        if spec.matching:
            rows = np.isin(np.arange(program.n), spec.matching.absent)
            self.absent = torch.from_numpy(rows).to(device)
        # Beside 32-bit F and G, E must not round to 16 bits.
        self.reader = partial(read_windows, card, 2 if spec.rule or spec.states else 1)

        def agrees(kernel: Kernel) -> bool:
            self.kernel, probe = kernel, self_check.probe_for(program, model, spec, device)
            return self._agrees(probe, policy)

        self.kernel = card.trusted(self.layout.variant, agrees)

    @abstractmethod
    def _agrees(self, probe: self_check.Probe, policy: Policy) -> bool: ...

    @property
    def _frames_at_once(self) -> int:
        return self.kernel.resident_blocks * self.layout.teams * self.layout.frames

    def _in_tiles(self, y: Tensor, job: Callable[[slice, list[Tensor], Tensor], None]) -> None:
        """Call ``job(rows, E's results, the flag for NaN)`` for as many frames as fit at once."""
        model, spec, n = self.model, self.spec, self.program.n
        if model.alphabet_size is not None:
            check_values(model, y)
        copies = 2 * _COPIES if spec.rule else _COPIES  # logits may come from BCJR, in doubles
        size, each = len(y), 4 * n * (spec.width + copies * model.width + _SPARE_FLOATS)
        is_direct = spec.reads_outputs and y.dtype == torch.float32
        if not is_direct and size * each > _LITTLE_MEMORY:
            size = max(1, working_bytes(y.device) // each)
            size -= size % self._frames_at_once if size > self._frames_at_once else 0
        saw_nan = torch.zeros(1, dtype=torch.int32, device=y.device)
        Batches(size).run(len(y), lambda rows: job(rows, self._inputs(y[rows]), saw_nan))
        if is_checked(y) and saw_nan.item():
            check_values(model, y)
            raise InputError("the model gives NaN on these outputs")

    def _inputs(self, y: Tensor) -> list[Tensor]:
        with in_mode(window_kernel=self.reader):
            parts = self.spec.inputs(y)
        parts = parts if isinstance(parts, tuple) else (parts, None)
        return [_aligned(part[:, : self.program.n]) for part in parts if part is not None]

    def _launch(
        self, inputs: list[Tensor], gain: float, frozen: Tensor, *results: Tensor | None
    ) -> None:
        """`results` are the messages, the verdicts of their CRCs, and the flag for NaN."""
        program, layout, tables, frames = self.program, self.layout, self.tables, len(inputs[0])
        teams = -(-frames // layout.frames)
        blocks = min(-(-teams // layout.teams), self.kernel.resident_blocks)
        arguments: list[Argument] = [frames, frozen.contiguous()]
        arguments += [frozen.shape[1] if len(frozen) > 1 else 0, *results]
        arguments += [tables.frozen_columns, len(program.frozen_rows), tables.info_rows, program.k]
        arguments += [tables.checks, inputs[0], float(gain)]
        if layout.workspace:
            if teams * layout.workspace > _LITTLE_MEMORY:
                fitting = working_bytes(self.device) // (layout.teams * layout.workspace)
                blocks = max(1, min(blocks, fitting))
            size = min(teams, blocks * layout.teams) * layout.workspace
            workspace = torch.empty(size, dtype=torch.uint8, device=self.device)
            spec = self.spec
            weights = packed_nodes(spec) if isinstance(spec, NetworkNodes) else (0, 0)
            arguments += [inputs[-1], *weights, tables.steps, len(tables.steps)]
            arguments += [tables.dependence, self.absent, workspace]
        self.kernel(blocks, *arguments)


class CudaDecoder(_Walk):
    """An `Executable` on a GPU."""

    def __init__(
        self, program: Program, model: Model, policy: Policy, device: torch.device
    ) -> None:
        super().__init__(program, model, policy, device, is_genie=False)

    def __call__(self, y: Tensor, frozen: Tensor) -> tuple[Tensor, Tensor]:
        messages, passed = self._blank(len(y))

        def decode(rows: slice, inputs: list[Tensor], saw_nan: Tensor) -> None:
            values = frozen if len(frozen) == 1 else frozen[rows]
            self._launch(inputs, self.spec.gain, values, messages[rows], passed[rows], saw_nan)

        self._in_tiles(y, decode)
        return messages, passed

    def _blank(self, frames: int) -> tuple[Tensor, Tensor]:
        messages = torch.empty(frames, self.program.k, dtype=BIT, device=self.device)
        return messages, torch.empty(frames, dtype=torch.bool, device=self.device)

    def _agrees(self, probe: self_check.Probe, policy: Policy) -> bool:
        def run(inputs: list[Tensor], frozen: Tensor) -> tuple[Tensor, Tensor]:
            messages, passed = self._blank(len(frozen))
            saw_nan = torch.zeros(1, dtype=torch.int32, device=self.device)
            self._launch(inputs, 1.0, frozen, messages.fill_(2), passed.zero_(), saw_nan)
            return messages, passed

        results = probe.outputs(run, self._frames_at_once)
        return results is not None and probe.is_decoded_as(results[0], results[1], policy)


class CudaGenie(_Walk):
    """A `Genie` on a GPU."""

    def __init__(self, program: Program, model: Model, device: torch.device) -> None:
        super().__init__(program, model, Policy(), device, is_genie=True)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        sums = {}

        def measure(rows: slice, inputs: list[Tensor], saw_nan: Tensor) -> None:
            logits = self._error_logits(inputs, self.spec.gain, x[rows], saw_nan)
            sums[rows.start] = leaf_sums(logits)

        self._in_tiles(y, measure)
        return reduce(torch.add, sums.values())

    def _error_logits(self, inputs: list[Tensor], gain: float, x: Tensor, flag: Tensor) -> Tensor:
        logits = torch.empty(x.shape, dtype=torch.float32, device=self.device)
        self._launch(inputs, gain, x.to(BIT), logits, None, flag)
        return logits.T

    def _agrees(self, probe: self_check.Probe, policy: Policy) -> bool:
        saw_nan = torch.zeros(1, dtype=torch.int32, device=self.device)
        results = probe.outputs(
            lambda inputs, x: [self._error_logits(inputs, 1.0, x, saw_nan).T], self._frames_at_once
        )
        return results is not None and probe.is_swept_as(results[0].T)


executable, genie = CudaDecoder, CudaGenie


def _aligned(values: Tensor) -> Tensor:
    """The kernels read up to four floats at once."""
    values = values.detach().float().contiguous()
    return values.clone() if values.data_ptr() % 16 else values
