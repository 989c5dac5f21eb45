# SPDX-License-Identifier: GPL-2.0
"""The tables, in reStructuredText, which also reads well on a terminal."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from statistics import median

from .results import Case, Cell, Line, Result

_MARKS = {"met": " ok", "device": " ok (device)", "floor": " FLOOR", "missed": " MISS", "": ""}

_HEADLINE_ROWS = {
    *("read", "write", "random-read", "random-write", "fsync-append", "look-up", "create-delete"),
    *("list", "checkout", "mount", "iso-read", "iso-list", "encrypted-read", "encrypted-write"),
    "tamper-evident-read",
}
_HEADLINE_PEERS = "C udf", "isofs", "ext4", "dm-crypt"


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:#.3g}"


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["=" * width for width in widths]
    return "".join(
        "  ".join(map(str.ljust, row, widths)).rstrip() + "\n"
        for row in (rule, rows[0], rule, *rows[1:], rule)
    )


def _label(line: Line) -> str:
    metric = line.metric.replace("_", " ")
    label = f"{line.peer}, {metric}" if line.peer else metric
    return f"{label} at {line.reduced_size:,}" if line.reduced_size else label


def _cell(cell: Cell | None) -> str:
    return figure(cell.value) + _MARKS[cell.verdict] if cell else ""


def _volumes(result: Result) -> list[str]:
    return sorted({volume for line in result.lines for volume in line.cells}, key=_block_order)


def _block_order(volume: str) -> tuple[str, int]:
    return volume.partition("/")[0], len(volume)


def ratios(results: list[Result]) -> str:
    """One table for each run of rows that were measured on the same kinds of volume."""
    tables = []
    for volumes, group in groupby(results, _volumes):
        rows = [["Row", "Measure", "Target", *volumes]]
        for result in group:
            for line in result.lines:
                cells = (_cell(line.cells.get(volume)) for volume in volumes)
                rows.append([result.name, _label(line), line.target, *cells])
        if volumes:
            tables.append(_table(rows))
    return "\n".join(tables)


def headlines(results: list[Result]) -> str:
    """The times that the manual shows: a few rows against the main peers, at two block sizes."""
    rows = [["Work", "Peer", "512", "2048"]]
    for result in results:
        for line in result.lines:
            is_main = line.metric == "time" and line.peer in _HEADLINE_PEERS
            if is_main and result.name in _HEADLINE_ROWS:
                large = line.cells.get("2.01/2048") or line.cells.get("iso9660/2048")
                cells = line.cells.get("2.01/512"), large
                figures = (figure(cell.value) if cell else "" for cell in cells)
                peer = f"{line.peer} at {line.reduced_size:,}" if line.reduced_size else line.peer
                rows.append([f"{result.title} ({result.name})", peer, *figures])
    return _table(rows) if rows[1:] else ""


def discs(results: list[Result]) -> str:
    """What the drive counted in the rows about optical media, beside the C driver where it ran."""
    rows = [["Work", "Count", "Target", "udf_rs", "C udf"]]
    for result in results:
        if not result.name.startswith("optical-"):
            continue
        title = f"{result.title} ({result.name})"
        theirs = next((case for case in result.cases if case.subject.startswith("udf ")), None)
        for line in result.lines:
            if not line.peer:
                ours = _cell(next(iter(line.cells.values())))
                peer = figure(theirs.samples[0][line.metric]) if theirs else ""
                # In a simple table, an empty first cell would continue the row above.
                rows.append([title, line.metric, line.target, ours, peer])
                title = ".."
    return _table(rows) if rows[1:] else ""


def titles(results: list[Result]) -> str:
    return _table([["Row", "Work"], *([result.name, result.title] for result in results)])


def spread(case: Case) -> float:
    """The range of the times, as a share of their median."""
    times = [sample["time"] for sample in case.samples]
    return (max(times) - min(times)) / median(times)


def _costs(case: Case) -> Iterator[str]:
    for metric, unit in ("time", 1e-3), ("instructions", 1e6), ("requests", 1), ("flushes", 1):
        values = [sample[metric] for sample in case.samples if metric in sample]
        yield figure(median(values) / unit) if values else ""
        if metric == "time":
            yield f"{spread(case):.1%}" if len(values) > 1 else "one run"


def costs(results: list[Result]) -> str:
    rows = [["Row", "Subject", "Size", "ms", "Spread", "M instr.", "Requests", "Flushes"]]
    for result in results:
        for case in result.cases:
            if "time" in case.samples[0]:
                rows.append([result.name, case.subject, f"{case.size:,}", *_costs(case)])
    return _table(rows) if rows[1:] else ""


def tally(results: list[Result]) -> str:
    verdicts = Counter(
        cell.verdict for result in results for line in result.lines for cell in line.cells.values()
    )
    met = verdicts["met"] + verdicts["device"]
    return f"{met} targets met, {verdicts['floor']} only at the floor, {verdicts['missed']} missed"
