"""Progress bars, for a terminal or a notebook, and tables."""

import io
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

# Workflows tell of their stages here, at the level INFO. The command line prints that.
LOG = logging.getLogger("neuralpolar")
_NOTEBOOK_PAUSE = 0.25


@contextmanager
def progress(description: str, is_wanted: bool = True) -> Iterator[Callable[..., None]]:
    """Yield ``show(done, total, note="")``. A pipe or a log file gets no bar."""
    console = Console(stderr=True)
    if is_wanted and console.is_jupyter:  # Rich's own bar would need ipywidgets there
        yield from _in_notebook(description)
        return
    if not (is_wanted and console.is_terminal):
        yield lambda *_, **__: None
        return
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=console,
        transient=True,
        refresh_per_second=4,
    )
    task = bar.add_task(description, total=None, note="")
    with bar:
        yield lambda done, total, note="": bar.update(task, completed=done, total=total, note=note)


@contextmanager
def silenced(is_wanted: bool = True) -> Iterator[None]:
    """Within it, `LOG` prints no notes."""
    before, LOG.disabled = LOG.disabled, LOG.disabled or is_wanted
    try:
        yield
    finally:
        LOG.disabled = before


def _in_notebook(description: str) -> Iterator[Callable[..., None]]:
    """A progress bar as one line that is drawn again. Work that ends at once leaves none."""
    handle, start = sys.modules["IPython.display"].DisplayHandle(), time.monotonic()
    draw, due = handle.display, start + _NOTEBOOK_PAUSE

    def show(done: float, total: float | None, note: str = "") -> None:
        nonlocal draw, due
        if time.monotonic() >= due:
            share = min(done / total, 1) if total else 0
            line = f"{description} {'━' * round(30 * share):·<30} {share:.0%} {note}"
            draw({"text/plain": line}, raw=True)
            draw, due = handle.update, time.monotonic() + _NOTEBOOK_PAUSE

    yield show
    if draw == handle.update:
        draw({"text/plain": f"{description}: {time.monotonic() - start:.1f} s"}, raw=True)


def table(title: str, rows: Sequence[dict[str, str]]) -> str:
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    headings = dict.fromkeys(heading for row in rows for heading in row)
    for number, heading in enumerate(headings):
        drawn.add_column(heading, justify="right" if number else "left", no_wrap=True)
    for row in rows:
        drawn.add_row(*(Text(row.get(heading, "")) for heading in headings))
    text = io.StringIO()  # a narrow terminal must not cut digits
    Console(file=text, width=200, force_jupyter=False, color_system=None).print(drawn)
    return f"{title}\n{text.getvalue()}".rstrip().replace("─", "-")
