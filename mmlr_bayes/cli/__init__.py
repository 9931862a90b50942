"""The `mmlr-bayes` command."""

import os
import sys
from collections.abc import Sequence

from mmlr_bayes.cli import commands, demo, forecast
from mmlr_bayes.cli.arguments import make_parser
from mmlr_bayes.cli.wording import Flags
from mmlr_bayes.errors import InputError, collect_warnings, divert_warnings, explain

_COMMANDS = {
    "fit": commands.fit,
    "forecast": forecast.run,
    "intervals": commands.intervals,
    "predict": commands.predict,
    "simulate": commands.simulate,
    "demo": demo.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status, as listed in docs/cli.md."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every terminal can show a user's labels.
            stream.reconfigure(errors="backslashreplace")
    with collect_warnings() as doubts:
        options = make_parser().parse_args(argv)
    voice = Flags(options)
    for doubt in doubts:
        voice.warn(doubt, final=False)
    try:
        with divert_warnings(voice.warn):
            _COMMANDS[options.command](options, voice)
        sys.stdout.flush()
    except InputError as error:
        return _fail(voice(explain(error)))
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
