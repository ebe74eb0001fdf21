"""Writing a file so that it is either whole or untouched."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from epidrift.errors import EpidriftError

PathLike = str | os.PathLike[str]
_NOT_HTML = (".pdf", ".png", ".svg", ".docx", ".csv", ".json", ".nc", ".py")


def check_destination(path: PathLike) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on its contents."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise EpidriftError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not target.parent.is_dir():
        raise EpidriftError(
            f"Cannot write {path}: the folder {target.parent} does not exist. Create it first."
        )
    return target


def check_report_name(path: PathLike) -> Path:
    """As `check_destination`, and refuse a name that promises another format than HTML."""
    if Path(path).suffix.lower() in _NOT_HTML:
        raise EpidriftError(f"Cannot write a report to {path}: it is HTML. End the name in .html.")
    return check_destination(path)


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block finishes."""
    target = check_destination(path)
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise EpidriftError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was changed there. "
            "Free some space or choose another place."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
