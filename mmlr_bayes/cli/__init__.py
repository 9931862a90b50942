"""The `mmlr-bayes` command."""

from __future__ import annotations

import os
import re
import sys
from argparse import Namespace
from collections.abc import Sequence

from mmlr_bayes.cli import commands, demo
from mmlr_bayes.cli.arguments import make_parser
from mmlr_bayes.errors import InputError, collect_warnings

_COMMANDS = {
    "fit": commands.fit,
    "predict": commands.predict,
    "simulate": commands.simulate,
    "demo": demo.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every terminal can show σ.
            stream.reconfigure(errors="backslashreplace")
    options = make_parser().parse_args(argv)
    try:
        with collect_warnings() as notices:
            unsaid = _COMMANDS[options.command](options, notices)
        for notice in unsaid:
            print(f"warning: {_with_flags(notice, options)}", file=sys.stderr)
        sys.stdout.flush()
    except InputError as error:
        return _fail(_with_flags(str(error), options))
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("There is not enough memory. Use fewer rows, terms or draws.")
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
    return 0


def _fail(message: str) -> int:
    print(f"mmlr-bayes: error: {message}", file=sys.stderr)
    return 2


def _with_flags(message: str, options: Namespace) -> str:
    """Rewrite the library's ``name=value`` remedies as this command's flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or ""
        if name not in vars(options):
            return match[0]
        option = f"--{name.replace('_', '-')}"
        spelled = {"True": option, "False": f"--no-{option[2:]}", "None": f"{option} none"}
        if value.startswith("["):
            value = re.sub(r"[\[\] ]", "", value)
        return spelled.get(value, f"{option} {value}".strip())

    message = re.sub(
        r"(?:name the states with|pass states=(\S.*) to) Environment(?:\(.*\))?", _states, message
    )
    return re.sub(r"(?<![\w'(])([a-z_]+)=(True|False|None|'[^']*'|\[[^]]*\]|\d+)?", flag, message)


def _states(match: re.Match[str]) -> str:
    return f"pass states={match[1]}" if match[1] else "name the states with states="
