"""The `regimejax` command: a thin layer over the library."""

import os
import re
import sys
import warnings
from collections.abc import Sequence

from regimejax._warnings import FitWarning
from regimejax.cli.arguments import parser
from regimejax.runtime.threads import left_behind

# The library's messages name its keyword arguments, which have other spellings here.
_AS_FLAGS = (
    (r"\bdayfirst=True\b", "--dayfirst"),
    (r"\bdayfirst=False\b", "--no-dayfirst"),
    (r"\bmissing=\[\]", "--missing ''"),
    (r"\bmissing=\[(.+?)\]", r"--missing \1"),
    (r"\bin columns=", "with -y, -x and -z"),
    (r"\brobust=False\b", "--no-robust"),
    (r"\bmax_breaks\b", "--max-breaks"),
    (r"\b(trim|table|dates|decimal|encoding|starts|order|shared)=", r"--\1 "),
)


def _one_line(error: BaseException) -> str:
    message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
    for pattern, flag in _AS_FLAGS:
        message = re.sub(pattern, flag, message)
    return " ".join(message.split())


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        options = vars(parser().parse_args(argv))
        command = options.pop("command")
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"regimejax: warning: {_one_line(message)}", file=sys.stderr
            )  # type: ignore[arg-type, misc]
            command(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"regimejax: error: {_one_line(error) or type(error).__name__}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if argv is None and left_behind():  # the process is ours, and need not wait for them
            sys.stdout.flush()
            os._exit(130)
        return 130
    return 0
