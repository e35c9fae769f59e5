"""`python -m gpulls` describes this installation, and its `check` tests the kernels."""

import argparse
import signal
import sys

from gpulls._diagnostics.check import check
from gpulls._diagnostics.report import describe


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m gpulls",
        description="Print versions, instruction set, threads and devices.",
    )
    summary = "hold every kernel to the portable code; exit with 1 on a mismatch or missing device"
    checker = parser.add_subparsers(dest="command").add_parser(
        "check", help=summary, description=summary
    )
    checker.add_argument(
        "--device", default="auto", help="cpu, cuda, cuda:1, or auto for a usable GPU, else the CPU"
    )
    given = parser.parse_args(arguments)
    print(describe(), flush=True)
    return 0 if given.command is None or check(given.device) else 1


if __name__ == "__main__":
    if hasattr(signal, "SIGPIPE"):  # as for "| head", which would else end in a traceback
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    sys.exit(main())
