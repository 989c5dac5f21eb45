# SPDX-License-Identifier: GPL-2.0
"""Turns what a sample counted into the time that it would take, with nothing overlapping."""

from dataclasses import dataclass

from .monitor import Sample

_INSTRUCTIONS_PER_SECOND = 1e9


@dataclass(frozen=True)
class Device:
    """Prices in seconds, and rates in bytes a second."""

    request: float
    flush: float
    read_rate: float
    write_rate: float
    seek: float = 0
    """For any request far from the one before. A short gap is passed at the rate of reading."""
    seek_distance: float = 0
    """For a seek of 1 GiB, beyond that. It grows with the root of the distance."""
    scattered_write: float = 0
    """For a write that does not continue the write before."""

    def time(self, sample: Sample) -> float:
        return sample["instructions"] / _INSTRUCTIONS_PER_SECOND + self.disk_time(sample)

    def disk_time(self, sample: Sample) -> float:
        passed = sample["bytes_read"] + (sample["bytes_skipped"] if self.seek else 0)
        return (
            sample["requests"] * self.request
            + sample["flushes"] * self.flush
            + passed / self.read_rate
            + sample["bytes_written"] / self.write_rate
            + sample["seeks"] * self.seek
            + sample["seek_distance"] * self.seek_distance
            + sample["scattered_writes"] * self.scattered_write
        )


SSD = Device(20e-6, 500e-6, 2e9, 2e9)

# By the name of the metric. The metric "time" is that of the row's own device.
OTHERS = {
    "hard_disk_time": Device(200e-6, 10e-3, 120e6, 120e6, seek=6e-3, seek_distance=0.5e-3),
    "stick_time": Device(300e-6, 20e-3, 100e6, 20e6, scattered_write=5e-3),
    "optical_time": Device(500e-6, 0.2, 10e6, 5e6, seek=80e-3, seek_distance=40e-3),
}
