"""The progress of a run: a bar on a terminal, lines in a log, and the card that `status` reads."""

import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from pipeline.run.work.queues import TaskQueue
from pipeline.wording import counted, duration

_FIRST_LINE_SECONDS, _MOST_LINE_SECONDS = 2.0, 300.0


class ProgressReporter:
    """Time left comes from the rough cost done so far, because cells differ widely in cost."""

    def __init__(self, name: str, queue: TaskQueue, visible: bool) -> None:
        self._name, self._queue = name, queue
        self._console = Console(stderr=True, quiet=not visible, markup=False, highlight=False)
        words = TextColumn("{task.fields[words]}", markup=False)
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            TaskProgressColumn(),
            words,
            console=self._console,
            auto_refresh=False,
            disable=not self._console.is_interactive and not self._console.is_jupyter,
        )
        self._task = self._bar.add_task(name, total=queue.total_cost, words="starting")
        self._created = self._origin = self._last_line = time.monotonic()
        self._before = (0.0, 0)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.stop()

    def update(self, workers: int) -> None:
        """Show the present state."""
        queue, now = self._queue, time.monotonic()
        if not self._before[0]:  # waiting for workers and compiling say nothing of the rate
            self._origin, self._before = now, (queue.cost_done, queue.cells_done)
        cost, cells = queue.cost_done - self._before[0], queue.cells_done - self._before[1]
        elapsed = now - self._origin
        left = max(queue.total_cost - queue.cost_done, 0) * elapsed / cost if cost else None
        queue.store.lease.write_info(
            workers=workers,
            cells_per_second=cells / elapsed if cost else None,
            seconds_left=left,
        )

        words = queue.progress
        words += f", {queue.cells_failed:,} failed" if queue.cells_failed else ""
        if queue.unsolved:
            words += f", {counted(workers, 'worker')}, time left {duration(left)}"
        self._bar.update(self._task, completed=queue.cost_done, words=words, refresh=True)
        pause = min(max((now - self._created) / 4, _FIRST_LINE_SECONDS), _MOST_LINE_SECONDS)
        if self._bar.disable and (now - self._last_line > pause or not queue.unsolved):
            self._last_line = now
            share = queue.cost_done / queue.total_cost if queue.unsolved else 1
            self._console.print(f"{self._name}: {share:.0%}, {words}", soft_wrap=True)
