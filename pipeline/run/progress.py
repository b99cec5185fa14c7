"""The progress of a run: a bar on a terminal or in a notebook, or lines in a log."""

import html
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from popdesign.pipeline.run.work.queues import TaskQueue
from popdesign.pipeline.signals import received
from popdesign.pipeline.wording import counted, duration

# In a log, the pause between lines is a quarter of the time so far, within these bounds.
_FIRST_LINE_SECONDS = 2.0
_MOST_LINE_SECONDS = 300.0


class _NotebookBar:
    """Plain HTML, since rich's bar needs ipywidgets and is lost when the notebook is saved."""

    def __init__(self, name: str) -> None:
        from IPython.display import DisplayHandle

        self._name, self._handle = name, DisplayHandle()
        self._handle.display(self._bundle(0, "starting"), raw=True)

    def show(self, share: float, text: str) -> None:
        self._handle.update(self._bundle(share, text), raw=True)

    def _bundle(self, share: float, text: str) -> dict[str, str]:
        text = f"{self._name}: {share:.0%}, {text}"
        bar = f'<progress value="{share:.4f}"></progress> {html.escape(text)}'
        return {"text/plain": text, "text/html": f'<div class="mathjax_ignore">{bar}</div>'}


class ProgressBar(Progress):
    """The time left comes from the rough cost done so far, because cells differ widely in cost."""

    def __init__(self, name: str, queue: TaskQueue, visible: bool) -> None:
        console = Console(stderr=True, quiet=not visible, markup=False, highlight=False)
        self._cell = _NotebookBar(name) if visible and console.is_jupyter else None
        super().__init__(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            TaskProgressColumn(),
            TextColumn("{task.fields[text]}", markup=False),
            console=console,
            auto_refresh=False,
            disable=not console.is_interactive or console.is_jupyter,
        )
        self._name, self._queue = name, queue
        self._bar = self.add_task(name, total=queue.total_cost, text="starting")
        self._created = self._origin = self._last_line = time.monotonic()
        self._cost_before, self._cells_before = 0.0, 0

    def report(self, workers: int) -> None:
        """Show the present state, and write it where `popdesign status` finds it."""
        queue, now = self._queue, time.monotonic()
        if not self._cost_before:  # waiting for workers and compiling say nothing of the rate
            self._origin, self._cost_before = now, queue.cost_done
            self._cells_before = queue.cells_done
        cost, elapsed = queue.cost_done - self._cost_before, now - self._origin
        left = max(queue.total_cost - queue.cost_done, 0) * elapsed / cost if cost else None
        rate = (queue.cells_done - self._cells_before) / elapsed if cost else None
        queue.store.lease.write_info(workers=workers, cells_per_second=rate, seconds_left=left)

        text = queue.progress
        text += f", {queue.cells_failed:,} failed" if queue.cells_failed else ""
        if queue.unsolved and received.is_set:
            text += ", interrupted"
        elif queue.unsolved:
            text += f", {counted(workers, 'worker')}, time left {duration(left)}"
        self.update(self._bar, completed=queue.cost_done, text=text, refresh=True)
        pause = min(max((now - self._created) / 4, _FIRST_LINE_SECONDS), _MOST_LINE_SECONDS)
        share = queue.cost_done / queue.total_cost if queue.unsolved else 1
        if self._cell:
            self._cell.show(share, text)
        elif self.disable and (now - self._last_line > pause or not queue.unsolved):
            self._last_line = now
            self.console.print(f"{self._name}: {share:.0%}, {text}", soft_wrap=True)
