"""Telling whether a file has changed, without reading it."""

from pathlib import Path


def file_identity(path: Path | str) -> str:
    """A text that changes whenever the file, or the target of a link, is replaced or written to.

    `cp -p` and `rsync -a` keep the time of modification, and can keep the size and the inode too.
    So the text includes the time of the last change of status, which no program can keep.
    """
    try:
        status = Path(path).stat()
    except OSError:
        return "missing"
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}:{status.st_ino}"


def file_stamp(path: Path | str) -> str:
    """A file's size and the second in which it was modified.

    This is the part of `file_identity` on which all nodes of a cluster agree.
    """
    try:
        status = Path(path).stat()
    except OSError:
        return "missing"
    return f"{status.st_size}:{int(status.st_mtime)}"
