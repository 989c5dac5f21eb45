# SPDX-License-Identifier: GPL-2.0
"""Writes the headline figures into the manual, and all of them into its JSON."""

from statistics import median
from textwrap import fill

from runner.products import TOP, RunError

from . import chart, results, tables
from .results import Result

_PAGE = TOP / "Documentation/filesystems/udf_rs/performance.rst"
_MARKER = '.. "make bench PUBLISH=1" writes the rest of this page.\n'


def publish(measured: list[Result], order: list[str]) -> None:
    """Replaces the rows that were measured, and keeps the others that still exist."""
    record = _PAGE.with_suffix(".json")
    known = {row.name: row for row in (results.load(record) if record.exists() else []) + measured}
    rows = [known[name] for name in order if name in known]
    method, marker, _ = _PAGE.read_text().partition(_MARKER)
    if not marker:
        raise RunError(f"{_PAGE} lacks the line {_MARKER!r}")

    spreads = [
        tables.spread(case)
        for row in rows
        for case in row.cases
        if case.samples[1:] and "time" in case.samples[0]
    ]
    summary = f"Measured on {'; '.join(sorted({row.source for row in rows}))}."
    if spreads:
        summary += f" The median spread of the times is {median(spreads):.1%}"
        summary += f" and the widest is {max(spreads):.0%}."
    summary += f" {tables.tally(rows)}."
    if missing := [f"``{name}``" for name in order if name not in known]:
        summary += f" **Not yet measured for this page:** {', '.join(missing)}."
    paragraph = fill(summary, 80, break_on_hyphens=False) + "\n"
    parts = method + marker, paragraph, tables.headlines(rows), tables.discs(rows)
    _PAGE.write_text("\n".join(parts))
    _PAGE.with_suffix(".svg").write_text(chart.draw(rows))
    results.save(rows, record)
