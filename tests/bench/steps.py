# SPDX-License-Identifier: GPL-2.0
"""The steps of a workload. fsbench runs them in the guest, in one process."""

from .subjects import Subject

Step = tuple[str | int, ...]

START: Step = ("start",)
STOP: Step = ("stop",)
SYNC: Step = ("sync",)
UNMOUNT: Step = ("unmount",)


def mount(subject: Subject, options: str = "", device: str = "") -> Step:
    """Mounts on /mnt. Nothing of the volume is cached before this."""
    return () if subject.fs == "raw" else ("mount", subject.fs, device or subject.device, options)


def run(*command: str | int) -> Step:
    """Runs a program, which must succeed. Its output is thrown away."""
    return ("run", *command)


def shell(script: str) -> Step:
    """Runs a script. Each line "metric NAME NUMBER" that it prints joins the sample."""
    return ("shell", script)


def fio(path: str, **options: str | int) -> Step:
    """One fio job, measured from its first operation to its last, without fio's start-up."""
    settings = {
        "name": "job",
        "filename": path,
        "ioengine": "psync",
        "thread": 1,
        "fallocate": "none",
        "create_on_open": 1,
        "invalidate": 0,
        "gtod_reduce": 1,
        "disk_util": 0,
        "scramble_buffers": 0,
        "exec_prerun": "exec fsbench start",
        "exec_postrun": "exec fsbench stop",
        **options,
    }
    return run("fio", "--eta=never", *(f"--{name}={value}" for name, value in settings.items()))
