"""Refuse a dense array that cannot fit, before any of it is allocated."""

import os


def memory_size() -> int:
    """The physical memory of this computer, in bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # the platform does not say
        return 2**36


def require_memory(entries: int, what: str, remedy: str) -> None:
    """Refuse a dense allocation that cannot fit in this computer's memory."""
    if 8 * entries > (available := memory_size()):
        sizes = f"needs {8 * entries / 1e9:,.1f} GB, but memory holds {available / 1e9:,.1f} GB"
        raise ValueError(f"{what} {sizes}; {remedy}")
