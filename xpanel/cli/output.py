"""Writing to the console and to files."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from xpanel.errors import XPanelError


def check_destination(output: str, inputs: Iterable[str]) -> None:
    """Refuse before the work is done, not after."""
    target = Path(output).expanduser().resolve()
    for each in inputs:
        source = Path(each).expanduser().resolve()
        same = target.exists() and source.exists() and target.samefile(source)
        if same or source in target.parents:
            raise XPanelError(f"--output {output} would overwrite the input. Choose another name.")
    if target.exists() and not target.is_file():
        raise XPanelError(f"--output {output} is a folder or a device. Name a file.")
    if not target.parent.is_dir():
        raise XPanelError(f"The folder of --output {output} does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise XPanelError(f"--output {output} cannot be written: permission is denied.")


def save(text: str, output: str) -> None:
    """Write a file whole or not at all, by renaming a finished copy."""
    target = Path(output).expanduser().resolve()
    draft = target.with_name(f".xpanel-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", errors="backslashreplace") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, output) from error
    finally:
        draft.unlink(missing_ok=True)


def emit(text: str, stream: TextIO | None, *, exact: bool = False) -> None:
    """Print, escaping what the console cannot show. `exact` text goes to a pipe as UTF-8."""
    if stream is None:
        return
    try:
        if exact and hasattr(stream, "buffer") and not stream.isatty():
            stream.flush()
            stream.buffer.write(text.encode("utf-8", "backslashreplace"))
        else:
            encoding = stream.encoding or "utf-8"
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python flushes again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        # A reader such as head has seen enough. Windows calls that an invalid argument.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise
