"""Ending a command on Ctrl-C or SIGTERM, also from inside a long call into compiled code."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOPPED = "Stopped. The same command goes on from what was saved."
# How long Python may take to notice a signal, and then to save and tidy up.
NOTICE_SECONDS, TIDY_SECONDS = 2, 20
USUAL: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


@contextmanager
def stopping_on_signals() -> Iterator[list[int]]:
    """Raise ``KeyboardInterrupt`` on either signal, and note its number in the list.

    Python runs a handler only between its own instructions, so one long factorisation would put it
    off for minutes. A second thread then ends the process. That is safe, since every file is
    replaced atomically. A signal that a launcher handles, to requeue its job, is left to it.
    """
    seen: list[int] = []
    ours = [number for number, usual in USUAL.items() if signal.getsignal(number) is usual]
    ended, (reader, writer) = threading.Event(), socket.socketpair()

    def interrupt(number: int, _: Any) -> None:
        seen.append(number)
        raise KeyboardInterrupt(number)

    def watch() -> None:
        with reader:
            while byte := reader.recv(1):
                if byte[0] not in ours or ended.wait(NOTICE_SECONDS):
                    continue
                if not (seen and ended.wait(TIDY_SECONDS)):
                    print(STOPPED, file=sys.stderr, flush=True)
                    os._exit(128 + byte[0])

    writer.setblocking(False)
    threading.Thread(target=watch, daemon=True).start()
    before = signal.set_wakeup_fd(writer.fileno())
    for number in ours:
        signal.signal(number, interrupt)
    try:
        yield seen
    finally:
        ended.set()
        for number in ours:
            signal.signal(number, USUAL[number])
        signal.set_wakeup_fd(before)
        writer.close()
