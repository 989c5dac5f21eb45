# SPDX-License-Identifier: GPL-2.0
"""A row of the table: some work, and the targets for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .devices import SSD, Device
from .rig import Rig, Sample
from .subjects import UDF_201, UDF_250, Peer, Subject


@dataclass(frozen=True)
class Ratio:
    """The peer's figure divided by ours, so that more is better."""

    peer: Peer
    at_least: float | None = None
    """Without a target, the ratio is only reported."""
    metric: str = "time"
    floor: float | None = None
    """A lower target, for a verdict between met and missed."""
    largest: int | None = None
    """For a peer that would take too long: both sides are measured at no more than this size."""


@dataclass(frozen=True)
class Limit:
    """A figure of ours alone."""

    metric: str
    at_most: float | None = None
    at_least: float | None = None


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    """With {} for the size."""
    size: int
    """The quick form and the growth target also use a tenth of it."""
    measure: Callable[[Rig, Subject, int], Sample]
    targets: tuple[Ratio | Limit, ...]
    subjects: tuple[Subject, ...] = UDF_201 + UDF_250
    operations: Callable[[int], int] = lambda size: size
    """How many operations a size stands for."""
    cost: str = "time"
    """The figure whose growth for each operation is judged."""
    device: Device = SSD
    repeats: int | None = None
    """The most samples, for a row that only counts."""
    is_largest: bool = False
    """Whether ten times the size is beyond the format, or would take hours."""

    def tenfold(self) -> "Row":
        """The row that shows only the growth from this size to ten times it, on one volume."""
        name, subjects = f"{self.name}-tenfold", self.subjects[:1]
        return replace(self, name=name, size=10 * self.size, targets=(), subjects=subjects)
