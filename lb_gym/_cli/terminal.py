"""What commands print, and how Ctrl-C ends them. No text is ever read as markup."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator

from lb_gym._text import printable

_SECONDS_OF_GRACE = 0.7
_SHOW_CURSOR = "\x1b[?25h"


def remark(text: str) -> None:
    """Print a line beside the result, on standard error."""
    print(printable(text), file=sys.stderr)


@contextlib.contextmanager
def prompt_interrupt(message: str) -> Iterator[None]:
    """Make Ctrl-C end the command, even while compiled code keeps Python waiting.

    Every file is replaced in one move, so leaving without any clean-up loses nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    left = threading.Event()

    def watch() -> None:
        with reader:
            while (signals := reader.recv(16)) and signal.SIGINT not in signals:
                pass
        if signals and not left.wait(_SECONDS_OF_GRACE):
            cursor = _SHOW_CURSOR if sys.stderr.isatty() else ""
            os.write(2, f"{cursor}\n{message}\n".encode())
            os._exit(130)

    earlier = signal.set_wakeup_fd(writer.fileno())
    threads = set(threading.enumerate())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except KeyboardInterrupt:
        for thread in set(threading.enumerate()) - threads:
            if not thread.daemon:
                thread.join()  # or Python would wait for it on its way out, with nobody watching
        raise
    finally:
        left.set()
        signal.set_wakeup_fd(earlier)
        writer.close()
