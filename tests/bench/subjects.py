# SPDX-License-Identifier: GPL-2.0
"""What is measured: a driver on a kind of volume, and its peers."""

from collections.abc import Callable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Subject:
    fs: str
    """The type to mount. "raw" is the device itself."""
    format: str
    """A UDF revision, "iso9660", "ext4", "exfat" or "raw"."""
    block: int = 512
    """The device's sector size, and a UDF volume's block size."""
    variant: str = ""
    """Whatever else a row needs to tell two subjects apart."""

    @property
    def is_udf(self) -> bool:
        return self.format[0].isdigit()

    @property
    def device(self) -> str:
        return {512: "/dev/vda", 2048: "/dev/vdb"}[self.block]

    @property
    def file(self) -> str:
        """Where the rows that move data find it."""
        return self.device if self.fs == "raw" else "/mnt/file"

    @property
    def volume(self) -> str:
        return f"{self.format}/{self.block}"

    def __str__(self) -> str:
        words = self.fs, self.volume if self.is_udf else "", self.variant
        return " ".join(filter(None, words))


@dataclass(frozen=True)
class Peer:
    name: str
    of: Callable[[Subject], Subject | None]
    """The counterpart of one of our subjects, if it has one."""


UDF_201 = tuple(Subject("udf_rs", "2.01", block) for block in (512, 2048))
UDF_250 = tuple(Subject("udf_rs", "2.50", block) for block in (512, 2048))
# For a row that is slow to prepare.
TWO_LAYOUTS = UDF_201[0], UDF_250[1]
ISO = (Subject("udf_rs", "iso9660", 2048),)

# The C driver cannot write a metadata partition, so 2.50 is compared with the others only.
C_UDF = Peer("C udf", lambda ours: replace(ours, fs="udf") if ours.format < "2.50" else None)
ISOFS = Peer("isofs", lambda ours: replace(ours, fs="iso9660"))
# These keep the block size that their own mkfs picks, whatever ours is.
EXT4 = Peer("ext4", lambda _: Subject("ext4", "ext4"))
EXFAT = Peer("exfat", lambda _: Subject("exfat", "exfat"))
RAW = Peer("raw device", lambda _: Subject("raw", "raw"))
