"""Ctrl-C that ends a study wherever it lands.

A `KeyboardInterrupt` does not: finalisers and callbacks swallow it, a wait inside a C library never sees it, and it can
leave a lock held. A study survives `kill -9`, so nothing needs to unwind, and the janitor clears up after Ray.
"""

import os
import signal
import socket
import threading
from collections.abc import Callable

INTERRUPTED = "Interrupted. Finished runs are kept, and the same command resumes the study."
LAST_ACT_SECONDS = 10.0
_CLEAR_LINE_AND_SHOW_CURSOR = "\r\x1b[2K\x1b[?25h"


def end_on_ctrl_c(last_act: Callable[[], None]) -> None:
    """From now on Ctrl-C runs `last_act` and ends the process with code 130. A second Ctrl-C does not wait for it."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # A shell's background job ignores Ctrl-C.
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    signal.signal(signal.SIGINT, lambda *_: None)
    done = threading.Event()

    def wait_for_ctrl_c() -> None:
        while listener.recv(1)[0] != signal.SIGINT:
            pass

    def attempt(act: Callable[[], None]) -> None:
        try:
            act()
        finally:
            done.set()

    def watch() -> None:
        wait_for_ctrl_c()
        try:
            for act in (last_act, wait_for_ctrl_c):
                threading.Thread(target=attempt, args=(act,), daemon=True).start()
            done.wait(LAST_ACT_SECONDS)
            # Not through sys.stderr, whose lock the main thread may hold.
            os.write(2, f"{_CLEAR_LINE_AND_SHOW_CURSOR * os.isatty(2)}{INTERRUPTED}\n".encode())
        finally:
            os._exit(130)

    threading.Thread(target=watch, name="ctrl-c", daemon=True).start()
