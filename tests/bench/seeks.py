# SPDX-License-Identifier: GPL-2.0
"""Follows the places of the guest's requests, in QEMU's trace of them."""

import re
from math import sqrt
from pathlib import Path

from runner.guest import Tail

_REQUEST = re.compile(r"virtio_blk_handle_(read|write) .* sector (\d+) nsectors (\d+)")
_SECTOR = 512
# Waiting for so much to pass is quicker than a seek.
_SHORT_GAP = 512 << 10


class Seeks:
    @staticmethod
    def qemu_arguments(log: Path) -> list[str]:
        return ["-trace", "virtio_blk_handle_*", "-D", str(log)]

    def __init__(self, log: Path) -> None:
        self._log = Tail(log)
        self._position = 0
        self._write_position = 0
        self._counts = dict.fromkeys(
            ("traced", "seeks", "seek_distance", "bytes_skipped", "scattered_writes"), 0.0
        )

    def counters(self) -> dict[str, float]:
        """The sums so far. The distance is the sum of the roots of each one in GiB."""
        for direction, sector, sectors in _REQUEST.findall(self._log.text()):
            start = int(sector) * _SECTOR
            gap = start - self._position
            self._position = start + int(sectors) * _SECTOR
            self._counts["traced"] += 1
            if 0 <= gap <= _SHORT_GAP:
                self._counts["bytes_skipped"] += gap
            else:
                self._counts["seeks"] += 1
                self._counts["seek_distance"] += sqrt(abs(gap) / 2**30)
            if direction == "write":
                self._counts["scattered_writes"] += start != self._write_position
                self._write_position = self._position
        return dict(self._counts)
