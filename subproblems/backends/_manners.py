"""Keep other solvers from harming the user's process: its warnings, its Ctrl-C and its forks."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from typing import Any

_IS_MUTED = ContextVar("is_muted", default=False)
_signal_handler = threading.RLock()  # the process has only one


class _WhileMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _IS_MUTED.get()


class _MutedWarning(Warning, metaclass=_WhileMuted):
    """The category of every warning in a thread that is muted, and of none in any other."""


@contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore the warnings of this thread.

    `warnings.catch_warnings` swaps the list of filters for all threads, and two threads that use
    it can leave the wrong list behind. This adds one filter, and takes it out again. It is an
    ordinary one, which others may copy, rebuild or pickle, as scikit-learn does.
    """
    entry = ("ignore", None, _MutedWarning, None, 0)
    filters: Any = warnings.filters
    token = _IS_MUTED.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)
        with suppress(ValueError):
            filters.remove(entry)


@contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Run a solver that puts in its own handler for Ctrl-C, as OSQP and SCS do.

    Two at once would each restore the other's handler, so they take turns. The signal waits until
    the user's handler is back. Another thread may still take it to the solver's handler: the
    caller sees that in the status, and calls `pass_on_ctrl_c`.
    """
    with _signal_handler:
        if not hasattr(signal, "pthread_sigmask"):  # Windows
            yield
            return
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def pass_on_ctrl_c() -> None:
    """Send the signal that a solver has swallowed to the user's handler."""
    with _signal_handler:
        signal.raise_signal(signal.SIGINT)


def _take_back_ctrl_c() -> None:
    """After a fork, undo `keeping_ctrl_c` for a thread that the child does not have."""
    global _signal_handler
    if _signal_handler.acquire(blocking=False):
        _signal_handler.release()
        return
    _signal_handler = threading.RLock()
    if (users := signal.getsignal(signal.SIGINT)) is not None:  # Python never saw the solver's
        signal.signal(signal.SIGINT, users)


def _unlock_cached_properties() -> None:
    """In Python 3.11 each has one lock for all objects, which a thread may hold during a fork."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("bundletr.", "subproblems.")):
            classes = (one for one in vars(module).values() if isinstance(one, type))
            for member in (member for one in classes for member in vars(one).values()):
                if isinstance(member, cached_property):
                    vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):  # not on Windows
    os.register_at_fork(after_in_child=_take_back_ctrl_c)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_unlock_cached_properties)
