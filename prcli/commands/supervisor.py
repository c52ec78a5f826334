"""Splits the command in two: a child does the work, and the parent outlives it to explain a crash.

The fork comes before any library is loaded, so the child inherits no native thread's lock.
"""

import contextlib
import os
import signal
import sys
from typing import NoReturn

from prcli.commands.signals import STOPPING, ignore_echoes
from prcli.files.crash_guard import Ending, Guard, Note, report_to


def supervise() -> Ending | None:
    """Fork a child to do the work, and have the parent forward signals to it and wait.

    Return None in the process that is to work. In its parent, return how the child ended.
    """
    if sys.platform == "win32":
        return None
    note, parent = Note(), os.getpid()
    (child_gone, child_alive), (parent_gone, parent_alive) = os.pipe(), os.pipe()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it were ignored, the exit code would be lost
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
    try:
        child = os.fork()
        if child == 0:
            os.close(parent_alive)
            _end_with(parent, parent_gone)
            report_to(note)
            ignore_echoes()
            return None
        for number in STOPPING:
            signal.signal(number, lambda received, _: os.kill(child, received))
    except OSError:  # if no process can be forked, do the work unsupervised
        return None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    os.close(child_alive)
    guard = Guard(child, note)
    guard.wait(child_gone)
    signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
    return guard.ending(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


def _end_with(parent: int, pipe: int) -> None:
    """Have the kernel end this process when its parent dies, even within a library's call.

    The parent's death closes the pipe, which sends SIGIO.
    """
    import fcntl

    fatal = sys.platform == "linux"  # elsewhere SIGIO is ignored by default
    signal.signal(signal.SIGIO, signal.SIG_DFL if fatal else lambda *_: os._exit(1))
    with contextlib.suppress(OSError):
        fcntl.fcntl(pipe, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    if os.getppid() != parent:
        os._exit(1)


def exit_like_child(code: int) -> NoReturn:
    """Exit with the child's exit code, or die by the same signal if the code is negative."""
    if code >= 0:
        os._exit(code)
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # keep only the child's core dump
    if -code != signal.SIGKILL:
        signal.signal(-code, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [-code])
    os.kill(os.getpid(), -code)
    os._exit(128 - code)  # a container's first process cannot kill itself
