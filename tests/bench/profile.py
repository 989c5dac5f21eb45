# SPDX-License-Identifier: GPL-2.0
"""Samples the guest's call stacks with perf.

The guest's clock counts instructions, so the samples are spread evenly over them.
"""

import re
import shutil
import subprocess
from bisect import bisect
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from runner.products import RunError

from .volumes import on_host

# A prime, so that the samples do not keep step with a loop.
_PERIOD = 49_999
_MODULE = " [udf_rs]"
_LINES = 60


def recording(command: str, folder: Path) -> str:
    """A script that runs `command`, and leaves in `folder` what `show` needs."""
    if not shutil.which("perf"):
        raise RunError("PROFILE needs perf: install linux-perf")
    options = f"-q -a -g -e cpu-clock:I -c {_PERIOD} -k monotonic -B -N --synth=no -m 4096"
    return (
        f"perf record {options} -o perf.data -- {command}"
        f" && cat /proc/kallsyms >kallsyms && cp perf.data kallsyms {folder}"
    )


def _stacks(folder: Path, marks: list[float]) -> Iterator[list[int]]:
    """The addresses of each sample between a start and a stop, innermost first."""
    text = on_host("perf", "script", "-f", "-F", "time,ip", "-i", folder / "perf.data")
    for time, frames in re.findall(r"^ *(\d+\.\d+): *\n((?:\t.*\n)+)", text, re.MULTILINE):
        if bisect(marks, float(time)) % 2:
            yield [int(frame, 16) for frame in frames.split()]


def _symbols(folder: Path) -> tuple[list[int], list[str]]:
    with (folder / "kallsyms").open() as file:
        text = subprocess.check_output(["c++filt", "--no-verbose"], stdin=file, text=True)
    found = sorted(re.findall(r"^(\w+) [tTwW] (.+)", text, re.MULTILINE))
    # Module paths would crowd out the names.
    names = [
        re.sub(r"\b(rust_udf|core|kernel)::([a-z_0-9]+::(?!<))*", "", name) for _, name in found
    ]
    names = [name.replace("\t", " ") for name in names]
    return [int(address, 16) for address, _ in found], names


def show(folder: Path, marks: list[float]) -> None:
    addresses, names = _symbols(folder)

    def name(address: int) -> str:
        index = bisect(addresses, address) - 1
        return names[index] if address >> 63 else "(user space)"

    own: Counter[str] = Counter()
    within: Counter[str] = Counter()
    ours: Counter[str] = Counter()
    callers: dict[str, Counter[str]] = {}
    for stack in _stacks(folder, marks):
        innermost, *outer = map(name, stack)
        own[innermost] += 1
        within.update({innermost, *outer})
        ours.update([each for each in (innermost, *outer) if each.endswith(_MODULE)][:1])
        callers.setdefault(innermost, Counter()).update(outer[:1])
    total = own.total()
    in_module = sum(count for function, count in own.items() if function.endswith(_MODULE))
    print(f"\n{total} samples, {in_module / total:.0%} of them in the code of udf_rs.")
    print("In the function itself, and its most frequent caller:")
    for function, count in own.most_common(_LINES // 2):
        caller = "".join(f"  < {name:.60}" for name, _ in callers[function].most_common(1))
        print(f"{count / total:6.1%}  {function:.100}{caller}")
    for heading, counts in ("the kernel functions", ours), ("all", within):
        print(f"\nWith {heading} that it calls:")
        for function, count in counts.most_common(_LINES):
            print(f"{count / total:6.1%}  {function:.120}")
