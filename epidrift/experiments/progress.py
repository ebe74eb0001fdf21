"""Progress bars, on standard error. They show in a terminal or a notebook, after a second."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import Any

_always: contextvars.ContextVar[bool] = contextvars.ContextVar("always", default=False)
_inside: contextvars.ContextVar[bool] = contextvars.ContextVar("inside", default=False)


class _Silent:
    def update(self, amount: float = 1) -> None: ...

    def set_postfix_str(self, text: str, refresh: bool = True) -> None: ...


@contextlib.contextmanager
def shown_always() -> Iterator[None]:
    """Show progress in a log too, as the command line does."""
    token = _always.set(True)
    try:
        yield
    finally:
        _always.reset(token)


@contextlib.contextmanager
def progress(task: str, total: float) -> Iterator[Any]:
    """A bar with `update` and `set_postfix_str`. One inside another stays silent."""
    interactive = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if _inside.get() or not (interactive or _always.get()):
        yield _Silent()
        return
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}"
    interval = 0.1 if interactive else 5.0
    token = _inside.set(True)
    try:
        with tqdm(
            desc=task,
            total=total,
            bar_format=layout,
            delay=1,
            leave=False,
            mininterval=interval,
            miniters=0,
        ) as bar:
            yield bar
    finally:
        _inside.reset(token)
