"""The progress bar that a long build shows when its caller has passed no `progress`."""

import contextlib
from collections.abc import Iterator

from jaxwf._runtime.driver import Progress


@contextlib.contextmanager
def progress_or_bar(progress: Progress | None, title: str, steps: int) -> Iterator[Progress]:
    """`progress`, or else a bar on standard error, which shows only in a terminal or a notebook."""
    if progress is not None:
        yield progress
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    console = Console(stderr=True)
    with Bar(console=console, transient=True, disable=not (console.is_terminal or console.is_jupyter)) as bar:
        task = bar.add_task(title, total=steps)
        yield lambda done, _: bar.update(task, completed=done)
