"""Workbooks saved as Strict Open XML, which openpyxl does not read."""

import io
import re
import zipfile
from datetime import datetime, timedelta

_STRICT = b"http://purl.oclc.org/ooxml/"
_NAMESPACE = re.compile(re.escape(_STRICT) + rb"(\w+)/")
_FINE_TIME = re.compile(rb"(?<=v>)(\d{4}-\d\d-\d\dT)?(\d\d:\d\d:\d\d)(\.\d{4,})(?=Z?</)")


def is_strict(archive: zipfile.ZipFile) -> bool:
    return "_rels/.rels" in archive.namelist() and _STRICT in archive.read("_rels/.rels")


def as_ordinary(archive: zipfile.ZipFile) -> bytes:
    """The same workbook under the usual namespaces."""
    with zipfile.ZipFile(result := io.BytesIO(), "w") as ordinary:
        for name in dict.fromkeys(archive.namelist()):
            part = _NAMESPACE.sub(
                rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)
            )
            ordinary.writestr(name, _FINE_TIME.sub(_to_milliseconds, part))
    return result.getvalue()


def _to_milliseconds(time: re.Match[bytes]) -> bytes:
    """A date is a float spelled out, so 08:15 may read 08:14:59.9999997, which openpyxl cuts."""
    day, clock, fraction = time.groups(b"")
    moment = datetime.fromisoformat(((day or b"2000-01-01T") + clock).decode())
    moment += timedelta(milliseconds=round(1000 * float(fraction)))
    return (moment if day else moment.time()).isoformat(timespec="milliseconds").encode()
