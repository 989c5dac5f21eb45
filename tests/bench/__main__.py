# SPDX-License-Identifier: GPL-2.0
"""`make bench`."""

import os
from pathlib import Path

from runner import products
from runner.guest import GuestError
from runner.products import TOP, RunError, number, say

from . import chart, results, rows, tables
from .judge import Judge, Plan, matches
from .publish import publish
from .results import Result
from .rig import Rig, assemble
from .row import Ratio, Row
from .volumes import on_host

_OUTPUT = TOP / "target/bench"


def _globs(name: str) -> list[str]:
    return os.environ.get(name, "").replace(",", " ").split()


def _choose(known: list[Row], plan: Plan) -> list[Row]:
    names = [row.name for row in known]
    for glob in _globs("ROWS"):
        if not any(matches(name, [glob]) for name in names):
            raise RunError(f"no row matches {glob!r}. The rows are: {' '.join(names)}")
    chosen = [row for row in known if matches(row.name, _globs("ROWS")) and plan.subjects(row)]
    if not chosen:
        raise RunError("none of these rows runs on a volume that VOLUMES names")
    return chosen


def _profile(rig: Rig, row: Row, plan: Plan, fs: str) -> None:
    ours = plan.subjects(row)[0]
    peers = (target.peer.of(ours) for target in row.targets if isinstance(target, Ratio))
    subject = next((each for each in (ours, *peers) if each and each.fs == fs), None)
    if not subject:
        raise RunError(f"{row.name} does not measure {fs!r}")
    say(f"{row.name}: profiling {subject}")
    rig.profiling = True
    sample = row.measure(rig, subject, plan.size(row))
    print(", ".join(f"{name} {tables.figure(value)}" for name, value in sample.items()))
    rig.end_row()


def _measure(rig: Rig, chosen: list[Row], plan: Plan) -> list[Result]:
    """The results of the rows that ran to their end."""
    kernel = rig.guest.must("uname", "uname -r").strip()
    qemu = on_host("qemu-system-x86_64", "--version").split()[3]
    clock = "counting instructions" if rig.counting else "by the clock"
    measured = []
    for row in chosen:
        try:
            measured.append(Judge(rig, row, plan).result(f"Linux {kernel} in QEMU {qemu}, {clock}"))
            results.save(measured, _OUTPUT / "results.json")
        except GuestError as error:
            say(f"{row.name}: {error}\n{rig.guest.log.text()}")
            break
        except RunError as error:
            say(f"{row.name}: {error}")
        rig.end_row()
    return measured


def _bench(directory: Path) -> int:
    plan = Plan(bool(number("QUICK", 0)), number("REPEATS", 3), _globs("VOLUMES"), _globs("PEERS"))
    counting, publishing = not number("WALL", 0), number("PUBLISH", 0)
    if plan.repeats == 0:
        raise RunError("REPEATS must be at least 1")
    if publishing and (plan.quick or plan.volumes or plan.peers or not counting):
        raise RunError("PUBLISH takes whole rows: leave out QUICK, VOLUMES, PEERS and WALL")
    usual = rows.discover()
    tenfold = [row.tenfold() for row in usual if not row.is_largest]
    scale = 10 if number("TENFOLD", 0) else 1
    chosen = _choose(usual if scale == 1 else tenfold, plan)

    _OUTPUT.mkdir(parents=True, exist_ok=True)
    with assemble(products.build(directory), counting, scale=scale) as rig:
        if fs := os.environ.get("PROFILE"):
            for row in chosen:
                _profile(rig, row, plan, fs)
            return 0
        measured = _measure(rig, chosen, plan)

    if measured:
        print(tables.titles(measured), tables.costs(measured), tables.ratios(measured), sep="\n")
        print(tables.tally(measured) + (", at a tenth of their sizes" if plan.quick else ""))
        if counting:
            (_OUTPUT / "chart.svg").write_text(chart.draw(measured))
        say(f"the results are in {_OUTPUT}")
        if publishing:
            publish(measured, [row.name for row in usual + tenfold])
    done = {result.name for result in measured}
    if failed := [row.name for row in chosen if row.name not in done]:
        raise RunError(f"not measured: {' '.join(failed)}")
    return 0


products.main(_bench)
