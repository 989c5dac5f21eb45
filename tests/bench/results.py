# SPDX-License-Identifier: GPL-2.0
"""What a run found, and its form as JSON."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from .monitor import Sample


@dataclass
class Cell:
    value: float
    verdict: str
    """One of met, device, floor and missed; empty without a target."""


@dataclass
class Line:
    peer: str
    """Empty unless the cells are ratios to a peer."""
    metric: str
    target: str
    cells: dict[str, Cell]
    """By the kind of volume."""
    reduced_size: int = 0


@dataclass
class Case:
    subject: str
    size: int
    samples: list[Sample]


@dataclass
class Result:
    name: str
    title: str
    source: str
    """The kernel, the emulator and the clock."""
    lines: list[Line]
    cases: list[Case]


def save(results: list[Result], path: Path) -> None:
    rows = ",\n".join(json.dumps(asdict(result)) for result in results)
    path.write_text(f"[\n{rows}\n]\n")


def load(path: Path) -> list[Result]:
    results = []
    for row in json.loads(path.read_text()):
        for line in row["lines"]:
            line["cells"] = {volume: Cell(**cell) for volume, cell in line["cells"].items()}
        row["lines"] = [Line(**line) for line in row["lines"]]
        row["cases"] = [Case(**case) for case in row["cases"]]
        results.append(Result(**row))
    return results
