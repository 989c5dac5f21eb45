# SPDX-License-Identifier: GPL-2.0
"""`make run`: mounts a volume in a guest, and runs a script, a shell or a tour."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from .guest import RELEASE, Disk, Guest, GuestError, Machine, Tail, boot, kernel_report
from .products import TOP, RunError, build, main, number, say

_SAMPLE_BYTES = 256 << 20


def _path(name: str) -> Path | None:
    text = os.environ.get(name)
    if not text:
        return None
    # A shell leaves the tilde of NAME=~/file alone unless it is bash.
    path = Path(text).expanduser() if text.startswith("~/") else Path(text)
    if not path.exists():
        raise RunError(f"{name}={text!r} does not exist")
    if path.is_dir() != (name == "SHARE"):
        raise RunError(f"{name}={text!r} is {'a' if path.is_dir() else 'not a'} directory")
    return path.absolute()


def _is_read_only(image: Path) -> bool:
    # The mode is checked too because root may write to any file.
    return not os.access(image, os.W_OK) or not image.stat().st_mode & 0o222


def _make_sample(directory: Path, fs: str, sector: int) -> Path:
    """A volume that holds the project's documentation."""
    tree, image = directory / "sample", directory / "sample.img"
    shutil.copytree(TOP / "Documentation", tree / "Documentation")
    shutil.copy(TOP / "COPYING", tree)
    (tree / "Grüße, 世界.txt").write_text("Hello from a UDF volume.\n")
    if fs == "iso9660" or not shutil.which("mkfs.udf_rs"):
        command = ["genisoimage", "-quiet", "-input-charset", "utf-8", "-r", "-udf", "-o"]
        command += [str(image), str(tree)]
    else:
        with image.open("wb") as file:
            file.truncate(_SAMPLE_BYTES)
        command = ["mkfs.udf_rs", "--blocksize", str(sector), "--from", str(tree), str(image)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise RunError(f"making the sample volume failed\n{result.stderr}")
    return image


def _show(text: str) -> None:
    """Prints the guest's diagnostics, which may quote the medium, without control characters."""
    sys.stderr.write(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text))


def _mount(guest: Guest, fs: str, options: str, seconds: int) -> None:
    command = ["mount", "-t", fs] + (["-o", options] if options else [])
    status, output = guest.run(
        f"""/busybox dmesg -c >/dev/null
        {shlex.join(command)} "$DEV" /mnt || {{ dmesg --notime; exit 1; }}""",
        seconds,
    )
    _show(output)
    if status:
        raise RunError("the mount failed")


def _run_shell(guest: Guest) -> None:
    size = shutil.get_terminal_size()
    say("this shell is in the guest; leave it to unmount and power off")
    guest.run(
        f"""cd /mnt
        export TERM={shlex.quote(os.environ.get("TERM", "linux"))}
        /busybox stty -F /dev/hvc0 rows {size.lines} cols {size.columns}
        PS1='guest:\\w# ' setsid --ctty --wait bash --norc <>/dev/hvc0 >&0 2>&0
        kill -KILL -1 2>/dev/null""",
        None,
    )


def _run_script(guest: Guest, text: bytes, seconds: int) -> int:
    (guest.files / "script").write_bytes(text)
    streams = [(Tail(guest.files / "1"), sys.stdout), (Tail(guest.files / "2"), sys.stderr)]

    def relay() -> None:
        for tail, stream in streams:
            stream.buffer.write(tail.read())
            stream.flush()

    # Pipes let the script reopen /dev/stdout. They close once the processes that
    # it left behind are gone.
    files = guest.inside(guest.files)
    job = f"""cp {files}/script /run/script && chmod 755 /run/script
        exec 4> >(exec cat >>{files}/1); out=$!
        exec 5> >(exec cat >>{files}/2 4>&-); err=$!
        {"" if text.startswith(b"#!") else "bash"} /run/script >&4 2>&5 4>&- 5>&-
        status=$?
        exec 4>&- 5>&-
        for pid in /proc/[0-9]*; do
            case ${{pid#/proc/}} in
            1 | $$ | $out | $err) ;;
            *) [[ -e $pid/exe ]] && kill -KILL ${{pid#/proc/}} 2>/dev/null ;;
            esac
        done
        wait $out $err
        exit $status"""
    try:
        return guest.run(job, seconds, relay)[0]
    finally:
        relay()


def _session(guest: Guest, fs: str, script: bytes | None, seconds: int) -> None:
    if fs != "none":
        _mount(guest, fs, os.environ.get("OPTS", ""), seconds)
    status = 0
    if script is None:
        _run_shell(guest)
    else:
        status = _run_script(guest, script, seconds)
    # Unloading is what reveals objects that the module leaked.
    guest.must(
        "unmounting",
        f"""{RELEASE} || {{ sync; exit 1; }}
        /busybox sync
        /busybox rmmod udf_rs 2>/dev/null || true""",
        seconds,
    )
    if status:
        raise RunError(f"the script failed with status {status}")


def run(directory: Path) -> int:
    image, script_path = _path("IMAGE"), _path("SCRIPT")
    fs = os.environ.get("FS") or "udf_rs"
    sector, seconds = number("SECTOR", 512), number("TIMEOUT", 900)
    if sector not in (512, 1024, 2048, 4096):
        raise RunError(f"SECTOR={sector} is not 512, 1024, 2048 or 4096")
    terminal = not script_path and sys.stdin.isatty() and sys.stdout.isatty()
    script = None if terminal else (script_path or Path(__file__).with_name("tour")).read_bytes()
    machine = Machine(
        cpus=number("CPUS", min(2, os.cpu_count() or 1)),
        memory=number("MEMORY", 2048),
        share=_path("SHARE"),
        terminal=terminal,
        qemu_arguments=shlex.split(os.environ.get("QEMU_ARGS", "")),
        environment={"LANG": "C.UTF-8", "FS": fs},
    )

    products = build(directory)
    if image:
        machine.disks = [Disk(image, sector, _is_read_only(image), durable=True)]
    else:
        machine.disks = [Disk(_make_sample(directory, fs, sector), sector)]

    with boot(products, machine) as guest:
        try:
            _session(guest, fs, script, seconds)
        except GuestError:
            _show(guest.log.text())
            raise
        finally:
            log = guest.log.text()
            if report := kernel_report(log):
                _show(log)
    if report:
        raise RunError("the kernel log has an oops, a warning or a lockdep report")
    return 0


if __name__ == "__main__":
    main(run)
