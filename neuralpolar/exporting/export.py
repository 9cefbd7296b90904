"""A decoder, or a model's logits, as an ONNX file."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from neuralpolar.channels.base import Channel
from neuralpolar.checks import MAX_LENGTH, InputError, check_installed, first_line, whole_number
from neuralpolar.decoding.decoder import Decoder, on_tensor_path
from neuralpolar.decoding.equalising import check_traceable, equalise
from neuralpolar.devices import CPU
from neuralpolar.equalisers.scaling import Scaled
from neuralpolar.files import PathLike, new_file, write_atomically
from neuralpolar.formats.code_file import digest
from neuralpolar.models.base import Model
from neuralpolar.models.llr import logit_arithmetic
from neuralpolar.modes import kernels_allowed
from neuralpolar.seeds import Purpose, random_bits
from neuralpolar.workflows.task import Task

_FRAMES, _LEAST_AGREEMENT = 128, 0.95
# Logits are compared up to this size. Beyond it, float32 decides how sure they are.
_SURE = 20
_Outputs = dict[str, np.ndarray]
_ROUNDS = 6


@dataclass(frozen=True)
class Exported:
    """What `export` wrote."""

    path: Path
    shapes: dict[str, tuple[int, ...]]
    bytes: int
    seconds: float
    agreement: float
    frames_per_second: float
    needs_front_end: bool

    def __str__(self) -> str:
        y, *outputs = (
            f"{name} [{', '.join(map(str, ('frames', *shape)))}]"
            for name, shape in self.shapes.items()
        )
        front_end = (
            "\nthe front end is not in the file: y must hold the symbols that it gives, with the "
            "clock and the carrier recovered"
        )
        return (
            f"wrote {self.path} ({self.bytes / 1e6:.2g} MB, in {self.seconds:.0f} s): from {y} to "
            f"{' and '.join(outputs)}\nONNX Runtime agreed on {self.agreement:.1%} of {_FRAMES} "
            f"frames, at {self.frames_per_second:,.0f} frames/s" + front_end * self.needs_front_end
        )


def export(
    decoder: Decoder | Model,
    path: PathLike,
    n: int | None = None,
    *,
    overwrite: bool = False,
    progress: bool = True,
) -> Exported:
    """Write an ONNX file that runs without Python or PyTorch, on any number of frames.

    Its input "y" is float32, with one frame a row. Complex outputs get a last axis for I and Q. The
    file is first run in ONNX Runtime, and is written only if it gives our results. It holds the
    model's equaliser, but neither its front end nor the checks of y. It needs the extra `onnx`.

    Args:
        decoder: A `Decoder` gives the outputs "message" and "passed", as `Decoder.checked` does. A
            model gives "logits", as `equalise` does.
        path: The file to write.
        n: For a model: the bits in a frame.
        overwrite: Whether an existing file may be replaced.
        progress: Whether to show a bar in a terminal or a notebook.

    Returns:
        The file's `path`, its size in `bytes`, and the `shapes` of its input and outputs after the
        axis of frames. Also the `seconds` that all this took, the `agreement` in the check, and
        ONNX Runtime's `frames_per_second`.

    Examples:
        >>> npl.export(npl.models.LLR(), "logits.onnx", n=8).shapes
        {'y': (8,), 'logits': (8,)}
    """
    start, job = time.perf_counter(), _job(decoder, n)
    file, task = new_file(path, overwrite), Task(0, CPU, progress=progress)
    check_traceable(job.model)
    check_installed("export", "onnx", "onnx", "onnxscript", "onnxruntime")
    if torch.__version__ < "2.9":
        raise InputError(f"export needs PyTorch 2.9 or later, and this is {torch.__version__}")
    job.model.cpu().eval().requires_grad_(False)
    for weights in job.model.parameters():  # but not the buffers, some of which need float64
        weights.data = weights.data.float()
    with torch.no_grad(), kernels_allowed(False), task.progress("exporting") as show:
        y = job.examples(task.generator(Purpose.TEST))
        y = torch.view_as_real(y) if y.is_complex() else y
        ours = {name: tensor.numpy() for name, tensor in zip(job.names, job(y), strict=True)}
        content = _as_onnx(job, y, ours, show)
        theirs, seconds = _run(content, y.numpy())
    if (agreement := float(job.agrees(ours, theirs).mean())) < _LEAST_AGREEMENT:
        raise InputError(
            f"ONNX Runtime gave our result on only {agreement:.0%} of {_FRAMES} frames, so {file} "
            "was not written; an untrained model does that, since rounding decides its bits"
        )
    write_atomically(file, content)
    shapes = {name: tuple(array.shape[1:]) for name, array in ({"y": y} | theirs).items()}
    has_front_end, spent = bool(job.model.front_end), time.perf_counter() - start
    return Exported(file, shapes, len(content), spent, agreement, _FRAMES / seconds, has_front_end)


class _Equalising:
    names: tuple[str, ...] = ("logits",)

    def __init__(self, model: Model, n: int) -> None:
        self.model, self.n, self.notes = model, n, {"logits": "log P(1) / P(0)"}

    def __call__(self, y: Tensor) -> tuple[Tensor, ...]:
        return (equalise(self.model, self.outputs(y), self.n),)

    def outputs(self, y: Tensor) -> Tensor:
        return torch.view_as_complex(y) if self.model.layout.is_complex else y

    def examples(self, generator: torch.Generator) -> Tensor:
        x = random_bits((_FRAMES, self.n), generator, CPU)
        return example_outputs(self.model, x, generator)

    def agrees(self, ours: _Outputs, theirs: _Outputs) -> np.ndarray:
        one, other = (outputs["logits"].clip(-_SURE, _SURE) for outputs in (ours, theirs))
        return np.isclose(one, other, rtol=0.01, atol=0.01).all(1)


class _Decoding(_Equalising):
    names = "message", "passed"

    def __init__(self, decoder: Decoder) -> None:
        super().__init__(decoder.model, decoder.code.length)
        self.decoder = on_tensor_path(decoder)
        self.notes = {"code": repr(decoder.code), "digest": digest(decoder.code)}
        self.notes["list_size"] = str(decoder.list_size)

    def __call__(self, y: Tensor) -> tuple[Tensor, ...]:
        decoded = self.decoder.checked(self.outputs(y))
        return decoded.message, decoded.passed

    def examples(self, generator: torch.Generator) -> Tensor:
        self.sent = random_bits((_FRAMES, self.decoder.code.k), generator, CPU)
        x = self.decoder.code.encode(self.sent, generator=generator)
        return example_outputs(self.model, x, generator)

    def agrees(self, ours: _Outputs, theirs: _Outputs) -> np.ndarray:
        is_same = (ours["message"] == theirs["message"]).all(1)
        is_same &= ours["passed"] == theirs["passed"]
        if not (self.model.alphabet_size or logit_arithmetic(self.model).is_rounded):
            return is_same
        # Whole numbers give ties, which a runtime may break in its own way.
        wrong = [(outputs["message"] != self.sent.numpy()).any(1) for outputs in (ours, theirs)]
        return is_same | (wrong[0] & wrong[1])


def _job(decoder: object, n: int | None) -> _Equalising:
    """What to export, with a copy of the decoder or the model that it may change."""
    if isinstance(decoder, Decoder):
        if n not in (None, decoder.code.length):
            raise InputError(f"n={n}, but the code sends {decoder.code.length} bits; leave out n")
        return _Decoding(copy.deepcopy(decoder))
    if not isinstance(decoder, Model):
        raise InputError(f"cannot export a {type(decoder).__name__}; give a Decoder or a model")
    if n is None:
        raise InputError("the logits of a model need the bits in a frame; add n=1024, for example")
    return _Equalising(copy.deepcopy(decoder), whole_number("n", n, 1, MAX_LENGTH))


def _as_onnx(job: _Equalising, y: Tensor, outputs: _Outputs, show: Callable[..., None]) -> bytes:
    from neuralpolar.exporting.inlining import inlined  # these need the extra
    from neuralpolar.exporting.subgraphs import subgraphs

    try:
        return inlined(subgraphs(job, y, show), y.numpy(), outputs, job.notes).SerializeToString()
    except InputError:
        raise
    except (RuntimeError, ValueError, TypeError) as error:  # a user's model may do anything
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(f"PyTorch cannot export this model: {first_line(cause)}") from error


def _run(content: bytes, y: np.ndarray) -> tuple[_Outputs, float]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        session.run(None, {"y": y[:1]})
        start = time.perf_counter()
        arrays = session.run(None, {"y": y})
    except Exception as error:  # its errors have no other base class
        raise InputError(f"ONNX Runtime cannot run this model: {first_line(error)}") from error
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, arrays, strict=True)), time.perf_counter() - start


def example_outputs(model: Model, x: Tensor, generator: torch.Generator) -> Tensor:
    """Outputs for the bits x, from nearly pure noise in the first frame to clean in the last.

    A symbol is drawn again while the model's logits speak against its bits.
    """
    y, bits = _drawn(model, x, generator), model.layout.bits_per_symbol
    redraw_chance = torch.linspace(0.2, 1.5, len(x))[:, None]
    for _ in range(_ROUNDS * bits):
        is_wrong = (equalise(model, y, x.shape[1]) > 0) != x.bool()
        is_wrong = torch.nn.functional.pad(is_wrong, (0, -x.shape[1] % bits))
        is_wrong = is_wrong.unflatten(1, (-1, bits)).any(2)
        is_wrong &= torch.rand(is_wrong.shape, generator=generator) < redraw_chance
        y[is_wrong] = _drawn(model, x, generator)[is_wrong]
    return y


def _drawn(model: Model, x: Tensor, generator: torch.Generator) -> Tensor:
    """Values of the form, the offset and the scale that the model knows."""
    layout, parts = model.layout, list(model.modules())
    shape = len(x), *layout.block_shape(x.shape[1])
    if channel := next((part for part in parts if isinstance(part, Channel)), None):
        y = channel(x, generator=generator)
        return y.to(torch.complex64 if y.is_complex() else torch.float32)
    values = torch.randn(*shape[:2], layout.real_values, generator=generator)
    readers = (p for p in reversed(parts) if isinstance(p, Scaled) and p.layout == layout)
    reader = next(readers, None)
    values = (values * reader.scale + reader.mean).float() if reader else 4 * values
    if layout.is_complex:
        values = torch.view_as_complex(values.view(*shape, 2))
    return values.view(shape)
