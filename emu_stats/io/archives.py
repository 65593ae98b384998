"""Zip members read within their stated sizes, whatever their compressed streams hold."""

import copy
import zipfile

# zipfile unpacks the other methods without a limit.
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def check_members(archive: zipfile.ZipFile) -> None:
    """Raise `zipfile.BadZipFile` if a member unpacks to more than it states."""
    for member in archive.infolist():
        if member.compress_type not in _BOUNDED:
            raise zipfile.BadZipFile(f"{member.filename} has an unusual compression")
        probe = copy.copy(member)
        probe.file_size += 1
        with archive.open(probe) as stream:
            size = sum(map(len, iter(lambda: stream.read(2**20), b"")))
        if size > member.file_size:
            raise zipfile.BadZipFile(f"{member.filename} is longer than it states")
