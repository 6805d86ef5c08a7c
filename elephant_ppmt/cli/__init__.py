"""The `ppmt` command. It exits with 0, 1 if any file failed, 2 on bad usage, 130 on Ctrl-C."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Sequence

from .arguments import build_parser
from .commands import compare, info, summarize
from .demonstration import demo
from .report import one_line, say
from .run import run


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    args = build_parser().parse_args(argv)
    if argv is None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    try:
        if args.command == "info":
            return info(args.file)
        commands = {"compare": compare, "demo": demo, "run": run, "summarize": summarize}
        return commands[args.command](args)
    except KeyboardInterrupt:
        print("ppmt: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if args.traceback:
            raise
        say(f"ppmt: error: {one_line(error)}", sys.stderr)
        return 1
