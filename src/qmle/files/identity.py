"""Telling, without reading a file, that it is no longer the file that it was."""

from pathlib import Path


def file_identity(path: Path | str) -> str:
    """Changes whenever the file, or the target of a link, is replaced or written to.

    `cp -p` and `rsync -a` keep the time of modification, and can keep the size and the inode too.
    No program can keep the time of the last change of status.
    """
    try:
        status = Path(path).stat()
    except OSError:
        return "missing"
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}:{status.st_ino}"


def file_stamp(path: Path | str) -> str:
    """The size and the second of modification: the part of the identity on which all nodes agree."""
    try:
        status = Path(path).stat()
    except OSError:
        return "missing"
    return f"{status.st_size}:{int(status.st_mtime)}"
