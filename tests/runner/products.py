# SPDX-License-Identifier: GPL-2.0
"""Builds what a guest runs: the kernel, the module and the workspace's programs."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
# start.sh takes these from tests/kernel/env.sh.
ARCH = os.environ["GUEST_ARCH"]
USERLAND = Path(os.environ["GUEST_USERLAND"])
_EXERCISERS = Path(os.environ["GUEST_EXERCISERS"])

_CROSS_TARGET = "aarch64-unknown-linux-gnu" if ARCH == "arm64" else ""


class RunError(Exception):
    """A failure whose message is all that the user needs."""


@dataclass(frozen=True)
class Products:
    """A private copy of everything, so that a rebuild does not disturb a running guest."""

    kernel: Path
    project: Path
    """The guest's /opt/udf_rs: udf_rs.ko, bin/ and tests/."""
    work: Path
    """The guest's /run/work, which both sides write."""


def say(message: str) -> None:
    print(f"udf_rs: {message}", file=sys.stderr, flush=True)


def number(name: str, default: int) -> int:
    """The value of a numeric make variable."""
    text = os.environ.get(name) or str(default)
    if not re.fullmatch(r"[0-9]+", text):
        raise RunError(f"{name}={text!r} is not a number")
    return int(text)


def _build(what: str, *command: str | Path) -> str:
    result = subprocess.run(
        command, cwd=TOP, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, check=False
    )
    if result.returncode:
        raise RunError(f"building {what} failed")
    return result.stdout


def _build_programs(target: str) -> list[Path]:
    """The workspace's programs for a Rust target, or without one for the host."""
    if os.environ.get("TOOLS") == "keep":
        built = Path(os.environ.get("CARGO_TARGET_DIR", TOP / "target")) / target / "debug"
        return [path for path in built.glob("*") if path.is_file() and os.access(path, os.X_OK)]
    command = ["cargo", "build", "--workspace", "--message-format=json-render-diagnostics"]
    messages = _build("the tools", *command, *(["--target", target] if target else []))
    programs = (json.loads(line).get("executable") for line in messages.splitlines())
    return [Path(program) for program in programs if program]


def _gather(programs: list[Path], directory: Path) -> None:
    directory.mkdir(parents=True)
    for program in programs:
        # Cargo allows no dot in a program's name; mkfs(8) and fsck(8) look for one.
        name = re.sub(r"^(mkfs|fsck|mount)[-_]udf[-_]rs$", r"\1.udf_rs", program.name)
        shutil.copy(program, directory / name)


def build(directory: Path) -> Products:
    """Builds everything, gathers it in `directory` and puts the programs on PATH."""
    with ThreadPoolExecutor() as pool:
        programs = pool.submit(_build_programs, "")
        module = Path(_build("the module", TOP / "tests/kernel/build-module.sh").strip())

    products = Products((module.parent / "kernel").resolve(), directory / "ro", directory / "rw")
    for_guest = _build_programs(_CROSS_TARGET) if _CROSS_TARGET else programs.result()
    exercisers = [_EXERCISERS / name / "bin" / name for name in ("fsx", "pjdfstest")]
    _gather(for_guest + exercisers, products.project / "bin")
    _gather(programs.result(), directory / "bin")
    products.work.mkdir()
    shutil.copy(module, products.project)
    shutil.copytree(
        TOP / "tests", products.project / "tests", ignore=shutil.ignore_patterns("target", ".*")
    )
    os.environ["PATH"] = f"{directory}/bin:{os.environ['PATH']}"
    os.environ["CHECKOUT"] = str(TOP)
    return products


def main(body: Callable[[Path], int]) -> None:
    """Runs a command's `body` with a temporary directory, and exits with its status."""
    for stop in signal.SIGTERM, signal.SIGHUP:
        signal.signal(stop, signal.default_int_handler)
    # Whatever make was told is already in the environment, and its job server is closed.
    os.environ.pop("MAKEFLAGS", None)
    os.environ.pop("MFLAGS", None)
    os.umask(0o022)
    try:
        with tempfile.TemporaryDirectory(prefix="udf_rs.") as directory:
            sys.exit(body(Path(directory)))
    except (RunError, OSError) as error:
        say(str(error))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
