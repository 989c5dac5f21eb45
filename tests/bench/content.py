# SPDX-License-Identifier: GPL-2.0
"""The files that the rows read, the same in every run."""

from pathlib import Path
from random import Random

FILES_IN_A_FOLDER = 50


def large_file(folder: Path, mebibytes: int) -> None:
    with (folder / "file").open("wb") as file:
        file.writelines([Random(0).randbytes(1 << 20)] * mebibytes)


def large_directory(folder: Path, names: int) -> None:
    """Empty files, named as fsbench names them."""
    (folder / "names").mkdir()
    for index in range(names):
        (folder / f"names/file-{index:07}.txt").touch()


def source_tree(folder: Path, files: int) -> None:
    """Two levels of folders. Sizes run from 128 bytes to 32 KiB, evenly on a log scale."""
    random = Random(0)
    text = random.randbytes(1 << 14).hex().encode()
    for index in range(files):
        leaf = index // FILES_IN_A_FOLDER
        parent = folder / f"tree/part{leaf // 20}/module{leaf}"
        parent.mkdir(parents=True, exist_ok=True)
        name = f"{random.getrandbits(24):x}_{index}.c"
        (parent / name).write_bytes(text[: int(2 ** random.uniform(7, 15))])
