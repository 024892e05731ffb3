"""Print the command's tables to standard output."""

import os
import sys


def show(text: str) -> None:
    """Print a table. A reader that has gone, as `head` does, is no reason to lose the files."""
    try:
        print(text, end="\n\n", flush=True)
    except UnicodeEncodeError:
        show(text.encode("ascii", "backslashreplace").decode())
    except OSError as error:
        # Python would otherwise fail again when it flushes at its exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror, "Standard output") from error
