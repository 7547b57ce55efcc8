"""What real file systems do: refuse for a moment, remember too long, and leave files of their own.

The store and the writers of users' files both have to bear that.
"""

import contextlib
import errno
import os
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Returned = TypeVar("Returned")

PARTIAL = ".partial"
"""Ends the name of a file while it is written. It is then renamed, so that it appears whole or not at all."""

# A virus scanner or an indexer holds a new file for milliseconds, and a backup or a sync client for seconds.
_PAUSES_SECONDS = (0.001, 0.004, 0.015, 0.05, 0.1, 0.2, *[0.5] * 9)
_LITTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|\.AppleDouble|\.Spotlight-V100|\.fseventsd|\.TemporaryItems|\.Trash(es|-\d+)|Icon\r"
    r"|(eh)?thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information"
    r"|\.nfs[0-9a-f.]*|\.smbdelete.*|\.fuse_hidden.*|\.directory|lost\+found|@eaDir|\.snapshots?|\.ipynb_checkpoints",
    re.IGNORECASE,
)


def is_litter(name: str) -> bool:
    """Whether a file manager or a file server leaves such a file unasked, in any folder."""
    return _LITTER.fullmatch(name) is not None


def patiently(action: Callable[..., Returned], *arguments: str) -> Returned:
    """Windows and its shares refuse a file that another program has open. NFS refuses one that was just replaced."""
    for pause in _PAUSES_SECONDS:
        try:
            return action(*arguments)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno not in (errno.EBUSY, errno.ESTALE):
                raise
        time.sleep(pause)
    return action(*arguments)


def look_afresh(folder: str) -> None:
    """An NFS client remembers for up to a minute that a name is missing, unless it lists the folder.

    Opening the listing is what makes it ask the server, so the size of the folder does not matter.
    """
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        next(entries, None)


def extended(windows_path: str) -> str:
    """The form in which Windows takes more than 260 characters, and names that it keeps for devices, such as `aux`."""
    if windows_path.startswith("\\\\?\\"):
        return windows_path
    return f"\\\\?\\UNC{windows_path[1:]}" if windows_path.startswith("\\\\") else f"\\\\?\\{windows_path}"


def room_in(folder: Path) -> int:
    """The free bytes of its disk. It need not exist yet."""
    return shutil.disk_usage(next(own for own in (folder, *folder.absolute().parents) if own.exists())).free
