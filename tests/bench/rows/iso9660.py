# SPDX-License-Identifier: GPL-2.0
"""ISO 9660 with Rock Ridge, as genisoimage masters it."""

from ..row import Ratio, Row
from ..subjects import ISO, ISOFS, RAW
from .data import read
from .directories import look_up
from .trees import list_tree

ROWS = [
    Row(
        "iso-read",
        "ISO 9660: cold sequential read of {} MiB",
        160,
        read,
        (Ratio(ISOFS, 1.5), Ratio(RAW)),
        ISO,
    ),
    Row(
        "iso-list",
        "ISO 9660: cold ls -lR of {:,} files",
        20_000,
        list_tree,
        (Ratio(ISOFS, 2), Ratio(ISOFS, metric="requests")),
        ISO,
    ),
    Row(
        "iso-look-up",
        "ISO 9660: cold look-ups of one in twenty of {:,} names",
        20_000,
        look_up,
        (Ratio(ISOFS, 20, largest=4_000),),
        ISO,
    ),
]
