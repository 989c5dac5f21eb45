# SPDX-License-Identifier: GPL-2.0
"""Usage: bad_sectors.py IMAGE DEVICE TURNS

Up to TURNS recorded sectors of IMAGE go bad, one at a time, in the dm-dust device `faulty`, which
is DEVICE. Each call must give the right answer or EIO, and the right one once the sector heals.
"""

import ctypes
import errno
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path("/mnt")
SECTOR = 512
BLOCK = 2048
READ_ONLY = 1
LIBC = ctypes.CDLL(None, use_errno=True)

Files = dict[Path, bytes | None]


def dust(*message: str) -> None:
    subprocess.run(["dmsetup", "message", "faulty", "0", *message], check=True, capture_output=True)


def mount(device: str, flags: int) -> int:
    """Returns the number of the error, or zero."""
    failed = LIBC.mount(device.encode(), bytes(ROOT), b"udf_rs", flags, None)
    return ctypes.get_errno() if failed else 0


def unmount() -> None:
    if LIBC.umount(bytes(ROOT)):
        sys.exit(f"umount: {os.strerror(ctypes.get_errno())}")


def read_all(folder: Path = ROOT) -> Files:
    files: Files = {folder: None}
    for path in folder.iterdir():
        is_folder = path.stat().st_mode & 0o40000
        files |= read_all(path) if is_folder else {path: path.read_bytes()}
    return files


def errors_counted(device: str) -> int:
    return int(Path("/sys/fs/udf_rs", Path(device).name, "errors_io").read_text())


def try_sector(device: str, expected: Files) -> str:
    """Goes through a mount while a sector is bad, and says what came of it."""
    error = mount(device, 0)
    is_read_only = error in (errno.EACCES, errno.EIO)
    if is_read_only:
        error = mount(device, READ_ONLY)
    if error == errno.EIO:
        return "refused"
    if error:
        sys.exit(f"mount: {os.strerror(error)}")
    is_read_only |= bool(os.statvfs(ROOT).f_flag & os.ST_RDONLY)
    try:
        found = read_all()
    except OSError as failure:
        if failure.errno != errno.EIO or not errors_counted(device):
            raise
        dust("clearbadblocks")
        found, outcome = read_all(), "healed"
    else:
        outcome = "read"
    unmount()
    if found == expected:
        return outcome
    if is_read_only and b"may not be the last" in subprocess.check_output(["dmesg", "-c"]):
        return "earlier"
    sys.exit(f"misread: {sorted(set(found) ^ set(expected))}")


def main(image: str, device: str, turns: str) -> None:
    if error := mount(device, READ_ONLY):
        sys.exit(f"mount: {os.strerror(error)}")
    expected = read_all()
    unmount()
    content = Path(image).read_bytes()
    recorded = [at for at in range(0, len(content), BLOCK) if any(content[at : at + 64])]
    outcomes = set()
    dust("quiet")
    dust("enable")
    # From the end, where the last VAT is.
    for at in recorded[:: -max(1, len(recorded) // int(turns))]:
        print(f"sector {at // SECTOR}", flush=True)
        dust("addbadblock", str(at // SECTOR))
        outcomes.add(try_sector(device, expected))
        dust("clearbadblocks")
    if mount(device, READ_ONLY) or read_all() != expected:
        sys.exit("files were lost for good")
    unmount()
    if "healed" not in outcomes:
        sys.exit(f"no bad sector was met by a read: {outcomes}")


if __name__ == "__main__":
    main(*sys.argv[1:])
