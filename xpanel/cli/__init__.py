"""The command line: ``xpanel fit``, ``xpanel trial`` and ``xpanel diagnose``."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from xpanel._utils.interrupts import INTERRUPTED, interruptible


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 for a fault in the input, 2 in the usage."""
    # The package imports this folder before anything slow, to guard against an early Ctrl-C.
    from xpanel._utils.errors import XPanelError, message_of
    from xpanel._utils.notes import Note, collected_warnings
    from xpanel.cli.arguments import build_parser
    from xpanel.cli.commands import run
    from xpanel.cli.output import check_destination, emit, save
    from xpanel.reporting.notes import for_command_line

    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    error, status = None, 1
    with collected_warnings() as said, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: said.append(
            Note("python", "warning", str(message))
        )
        try:
            with interruptible():
                if arguments.output is not None:
                    inputs = [*arguments.files, *(file for _, file in arguments.weights)]
                    check_destination(arguments.output, inputs)
                text = run(arguments, said)
                if arguments.output is None:
                    emit(text, sys.stdout, exact=arguments.format != "text")
                else:
                    save(text, arguments.output)
            status = 0
        except (XPanelError, ImportError) as fault:
            error = for_command_line(message_of(fault))
        except OSError as fault:
            error = f"{fault.filename}: {fault.strerror}." if fault.filename else str(fault)
        except MemoryError:
            error = "There is not enough memory for these data and this model."
        except KeyboardInterrupt:
            error, status = "Interrupted.", INTERRUPTED
        except Exception as fault:
            if sys.flags.dev_mode:
                raise
            error = (
                f"Unexpected {type(fault).__name__}: {fault}. This is a fault in xpanel; "
                "'python -X dev -m xpanel ...' shows where."
            )
    for message in dict.fromkeys(
        for_command_line(n.finding + " " + n.advice).strip() for n in said
    ):
        emit(f"xpanel: warning: {message}\n", sys.stderr)
    if error is not None:
        emit(f"xpanel: error: {error}\n", sys.stderr)
    return status
