"""The command line: ``xpanel fit``, ``xpanel trial`` and ``xpanel diagnose``.

`arguments` defines the flags, `commands` reads the files and runs the command, and `output` writes
the answer. `main` gathers the warnings and turns any error into one line and an exit status.
"""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from xpanel._utils.errors import XPanelError, message_of
from xpanel._utils.interrupts import INTERRUPTED, interruptible
from xpanel._utils.notes import Note, NoteKind, collected_warnings
from xpanel.cli.arguments import build_parser
from xpanel.cli.commands import run
from xpanel.cli.output import check_destination, emit, print_notes, save
from xpanel.reporting.notes import for_command_line

OTHER_LIBRARY = NoteKind("other_library", "warning", "{text}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 for a fault in the input, 2 in the usage."""
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)

    status, error = 0, None
    with collected_warnings() as notes, warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: notes.append(OTHER_LIBRARY(text=str(text)))
        try:
            with interruptible():
                _run_and_write(arguments, notes)
        except KeyboardInterrupt:
            status, error = INTERRUPTED, "Interrupted."
        except Exception as fault:
            status, error = 1, _explained(fault)
    print_notes(notes)
    if error is not None:
        emit(f"xpanel: error: {error}\n", sys.stderr)
    return status


def _run_and_write(arguments: Namespace, notes: list[Note]) -> None:
    if arguments.output is None:
        emit(run(arguments, notes), sys.stdout, exact=arguments.format != "text")
        return
    inputs = [*arguments.files, *(file for _, file in arguments.weights)]
    check_destination(arguments.output, inputs)
    save(run(arguments, notes), arguments.output)


def _explained(fault: Exception) -> str:
    """What to tell the user of an error. Under ``python -X dev``, a bug is raised again."""
    if isinstance(fault, XPanelError | ImportError):
        return for_command_line(message_of(fault))
    if isinstance(fault, OSError):
        return f"{fault.filename}: {fault.strerror}." if fault.filename else str(fault)
    if isinstance(fault, MemoryError):
        return "There is not enough memory for these data and this model."
    if sys.flags.dev_mode:
        raise fault
    return (
        f"Unexpected {type(fault).__name__}: {fault}. This is a fault in xpanel; "
        "'python -X dev -m xpanel ...' shows where."
    )
