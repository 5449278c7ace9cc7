"""Every call that differs between POSIX systems and Windows. Imports nothing heavy, since `mode` depends on it."""

import os
import signal
import socket
import struct
import sys
import time
from pathlib import Path

_M_ARENA_MAX = -8  # in glibc's malloc.h

if sys.platform == "win32":
    STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGBREAK)
    HANG_UP: signal.Signals | None = None
    NO_LINGER = struct.pack("hh", 1, 0)
else:
    STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
    HANG_UP: signal.Signals | None = signal.SIGHUP
    NO_LINGER = struct.pack("ii", 1, 0)


def monotonic() -> float:
    """On Linux the plain monotonic clock stops while the PC is suspended, which would hide a stall."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def share_one_heap() -> None:
    """Call it before threads start. glibc gives each a heap, whose free memory the others cannot use, so all grow."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def return_free_memory() -> None:
    """Unless it is asked, glibc keeps every free page that lies below one in use."""
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        import ctypes

        if function := getattr(ctypes.CDLL(None), name, None):  # another C library may lack it
            function(*map(ctypes.c_long, arguments))


def give_to_owner_of(path: Path, like: Path) -> None:
    """A file that was made under sudo would lock the runtime out. Raises OSError."""
    if sys.platform != "win32" and os.geteuid() == 0:
        owner, now = like.stat(), path.lstat()
        if (owner.st_uid, owner.st_gid) != (now.st_uid, now.st_gid):  # some disks refuse even root
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def make_folder(folder: Path) -> None:
    """With its parents, each for the owner of the one that it is in. Raises OSError."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        give_to_owner_of(folder, folder.parent)


def sync_folder(folder: Path) -> None:
    """Make a rename in it outlive a power cut. Windows has no such call. Raises OSError."""
    if sys.platform != "win32":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def send_local(address: str, message: bytes) -> None:
    """One datagram to a Unix socket, without waiting. An abstract name starts with @. Raises OSError."""
    if sys.platform != "win32":
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message, f"\0{address[1:]}" if address.startswith("@") else address)
