# SPDX-License-Identifier: GPL-2.0
"""Measures the cases that a row's targets need, and gives the verdicts."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from statistics import median

from runner.products import say

from . import devices
from .results import Case, Cell, Line, Result
from .rig import Rig, Sample
from .row import Limit, Ratio, Row
from .subjects import C_UDF, ISOFS, RAW, Subject

_MOST_GROWTH = 1.5
_AS_FAST_AS_THE_DEVICE = 0.95
# A long sample has averaged out its own noise.
_ENOUGH_INSTRUCTIONS = 3e9


def matches(name: str, globs: list[str]) -> bool:
    return not globs or any(fnmatchcase(name, glob) for glob in globs)


@dataclass(frozen=True)
class Plan:
    quick: bool = False
    repeats: int = 3
    volumes: list[str] = field(default_factory=list)
    peers: list[str] = field(default_factory=list)

    def size(self, row: Row) -> int:
        return _tenth(row) if self.quick else row.size

    def subjects(self, row: Row) -> list[Subject]:
        return [ours for ours in row.subjects if matches(ours.volume, self.volumes)]


def _tenth(row: Row) -> int:
    return max(row.size // 10, 1)


def _bounded(value: float, limit: Limit) -> Cell:
    if limit.at_most is not None:
        return Cell(value, "met" if value <= limit.at_most else "missed")
    if limit.at_least is not None:
        return Cell(value, "met" if value >= limit.at_least else "missed")
    return Cell(value, "")


class Judge:
    def __init__(self, rig: Rig, row: Row, plan: Plan) -> None:
        self._rig = rig
        self._row = row
        self._plan = plan
        self._size = plan.size(row)
        self._ours = plan.subjects(row)
        self._cases: dict[tuple[Subject, int], list[Sample]] = {}

    def result(self, source: str) -> Result:
        lines = [line for line in self._lines() if line.cells]
        cases = [Case(str(who), size, samples) for (who, size), samples in self._cases.items()]
        return Result(self._row.name, self._row.title.format(self._size), source, lines, cases)

    def _lines(self) -> Iterator[Line]:
        for target in self._row.targets:
            if isinstance(target, Limit):
                yield self._limit(target)
                continue
            yield self._ratio(target)
            if target.metric == "time" and target.peer != RAW and self._is_priced():
                for metric in devices.OTHERS:
                    yield self._ratio(replace(target, metric=metric, at_least=None, floor=None))
        if not self._plan.quick:
            limit = Limit("growth", at_most=_MOST_GROWTH)
            cells = {ours.volume: _bounded(self._growth(ours), limit) for ours in self._ours}
            yield Line("", "growth", f"<= {_MOST_GROWTH}", cells)

    def _growth(self, ours: Subject) -> float:
        small, large = (
            self._median(ours, size, self._row.cost) / self._row.operations(size)
            for size in (_tenth(self._row), self._size)
        )
        return large / small

    def _is_priced(self) -> bool:
        samples = (samples[0] for samples in self._cases.values())
        return all(devices.OTHERS.keys() <= sample.keys() for sample in samples)

    def _limit(self, limit: Limit) -> Line:
        bounds = ("<=", limit.at_most), (">=", limit.at_least)
        target = "".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
        cells = {
            ours.volume: _bounded(self._median(ours, self._size, limit.metric), limit)
            for ours in self._ours
        }
        return Line("", limit.metric, target, cells)

    def _ratio(self, ratio: Ratio) -> Line:
        size = self._size
        if ratio.largest:
            size = min(size, ratio.largest // 2 if self._plan.quick else ratio.largest)
        cells = {}
        for ours in self._ours:
            peer = ratio.peer.of(ours)
            if peer and matches(peer.fs, self._plan.peers):
                value = self._quotient(peer, ours, size, ratio.metric)
                cells[ours.volume] = Cell(value, self._verdict(ratio, ours, size, value))
        target = f">= {ratio.at_least:g}" if ratio.at_least else ""
        target += f" (floor {ratio.floor:g})" if ratio.floor else ""
        return Line(ratio.peer.name, ratio.metric, target, cells, size if size < self._size else 0)

    def _verdict(self, ratio: Ratio, ours: Subject, size: int, value: float) -> str:
        if ratio.at_least is None:
            return ""
        if value >= ratio.at_least:
            return "met"
        has_raw = any(isinstance(each, Ratio) and each.peer == RAW for each in self._row.targets)
        if has_raw and ratio.peer in (C_UDF, ISOFS) and ratio.metric == "time":
            raw = RAW.of(ours)
            if raw and self._quotient(raw, ours, size, "time") >= _AS_FAST_AS_THE_DEVICE:
                return "device"
        return "floor" if ratio.floor and value >= ratio.floor else "missed"

    def _quotient(self, peer: Subject, ours: Subject, size: int, metric: str) -> float:
        divisor = self._median(ours, size, metric)
        # A count of zero is taken as one, which understates the ratio but keeps it finite.
        return self._median(peer, size, metric) / (divisor if divisor > 0 else 1)

    def _median(self, subject: Subject, size: int, metric: str = "time") -> float:
        if (subject, size) not in self._cases:
            self._cases[subject, size] = self._repeat(subject, size)
        return median(sample[metric] for sample in self._cases[subject, size])

    def _repeat(self, subject: Subject, size: int) -> list[Sample]:
        say(f"{self._row.name}: {subject}, size {size}")
        samples: list[Sample] = []
        while len(samples) < (self._row.repeats or self._plan.repeats):
            sample = self._row.measure(self._rig, subject, size)
            clock = sample.pop("clock", None)
            if clock is not None and "time" not in sample:
                sample["time"] = self._row.device.time(sample) if self._rig.counting else clock
                if self._rig.counting:
                    sample |= {name: it.time(sample) for name, it in devices.OTHERS.items()}
            samples.append(sample)
            if sum(each.get("instructions", 0) for each in samples) > _ENOUGH_INSTRUCTIONS:
                break
        return samples
