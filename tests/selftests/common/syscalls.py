# SPDX-License-Identifier: GPL-2.0
"""System calls that no standard program makes. Each function is a verb of the command line."""

import ctypes
import fcntl
import mmap
import os
import struct
import sys

AT_FDCWD = -100
AT_EMPTY_PATH = 0x1000
CLONE_NEWUSER = 0x10000000
FS_IOC_GETFSLABEL = 0x81009431
FS_IOC_SETFSLABEL = 0x41009432
FIBMAP = 1
MADV_PAGEOUT = 21
FS_IOC_SHUTDOWN = 0x8004587D
MOUNT_ATTR_IDMAP = 0x100000
MOVE_MOUNT_F_EMPTY_PATH = 4
OPEN_TREE_CLONE = 1
RENAME_FLAGS = {"noreplace": 1, "exchange": 2, "whiteout": 4}
HANDLE_LEN = 128
WINDOW_LEN = 65536

libc = ctypes.CDLL(None, use_errno=True)


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename(how: str, *paths: str) -> None:
    """Renames each pair of paths."""
    for old, new in zip(paths[::2], paths[1::2], strict=True):
        checked(libc.renameat2(AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), RENAME_FLAGS[how]))


def tmpfile(name: str) -> None:
    """Copies standard input to two files without a name, and links one as `name`."""
    content = sys.stdin.buffer.read()
    for _ in range(2):
        file = os.open(".", os.O_TMPFILE | os.O_WRONLY, 0o640)
        os.write(file, content)
        os.fsync(file)
    assert os.fstat(file).st_nlink == 0 and not os.listdir()
    checked(libc.linkat(file, b"", AT_FDCWD, name.encode(), AT_EMPTY_PATH))


def store(path: str, *offsets: str) -> None:
    """Puts an X at each offset through a shared mapping, with a writeback between them."""
    with mmap.mmap(os.open(path, os.O_RDWR), 0) as mapping:
        for offset in offsets:
            mapping.flush()
            mapping[int(offset)] = ord("X")


def fill(path: str) -> None:
    """Stores to each page of a mapping, and prints how many it has done so far."""
    with mmap.mmap(os.open(path, os.O_RDWR), 0) as mapping:
        for page in range(len(mapping) // mmap.PAGESIZE):
            mapping[page * mmap.PAGESIZE] = ord("X")
            os.write(1, b"%d\n" % (page + 1))


def label(path: str, new: str) -> None:
    """Prints the label, sets it, and prints it again."""
    root = os.open(path, os.O_RDONLY)
    print(fcntl.ioctl(root, FS_IOC_GETFSLABEL, bytes(256)).rstrip(b"\0").decode())
    fcntl.ioctl(root, FS_IOC_SETFSLABEL, new.encode().ljust(256, b"\0"))
    print(fcntl.ioctl(root, FS_IOC_GETFSLABEL, bytes(256)).rstrip(b"\0").decode())


def shut_down(path: str, how: str) -> None:
    """Stops all writing to the volume, after it has written everything (0) or nothing (2)."""
    fcntl.ioctl(os.open(path, os.O_RDONLY), FS_IOC_SHUTDOWN, struct.pack("I", int(how)))


def map_block(path: str, block: str) -> None:
    answer = fcntl.ioctl(os.open(path, os.O_RDONLY), FIBMAP, struct.pack("i", int(block)))
    print(*struct.unpack("i", answer))


def page_out(mebibytes: str) -> None:
    """Sends memory to swap, and checks what comes back."""
    content = os.urandom(1 << 20) * int(mebibytes)
    memory = mmap.mmap(-1, len(content), mmap.MAP_PRIVATE)
    memory[:] = content
    memory.madvise(MADV_PAGEOUT)
    assert memory[:] == content


def handles(*paths: str) -> None:
    """Prints the handle that an NFS server would give out for each path."""
    for path in paths:
        handle = ctypes.create_string_buffer(struct.pack("I", HANDLE_LEN), 8 + HANDLE_LEN)
        mount = ctypes.byref(ctypes.c_int())
        checked(libc.name_to_handle_at(AT_FDCWD, path.encode(), handle, mount, 0))
        print(handle.raw.hex())


def revive(root: str, *saved: str) -> None:
    """Prints for each handle the path of a directory, the content of a file, or the error."""
    mount = os.open(root, os.O_RDONLY)
    for handle in saved:
        file = libc.open_by_handle_at(mount, bytes.fromhex(handle), os.O_RDONLY)
        link = f"/proc/self/fd/{file}"
        if file < 0:
            print(os.strerror(ctypes.get_errno()))
        else:
            print(os.readlink(link) if os.path.isdir(link) else os.read(file, 99).decode().strip())


def idmap(source: str, target: str, mapping: str) -> None:
    """Mounts `source` on `target` with the user and group `mapping`, a line of uid_map."""
    ready, tell = os.pipe()
    if (child := os.fork()) == 0:
        checked(libc.unshare(CLONE_NEWUSER))
        os.write(tell, b"!")
        libc.pause()
    os.close(tell)
    try:
        os.read(ready, 1)
        for kind in "uid", "gid":
            with open(f"/proc/{child}/{kind}_map", "w") as file:
                file.write(mapping)
        namespace = os.open(f"/proc/{child}/ns/user", os.O_RDONLY)
    finally:
        os.kill(child, 9)
    tree = checked(libc.open_tree(AT_FDCWD, source.encode(), OPEN_TREE_CLONE))
    attributes = struct.pack("4Q", MOUNT_ATTR_IDMAP, 0, 0, namespace)
    checked(libc.mount_setattr(tree, b"", AT_EMPTY_PATH, attributes, len(attributes)))
    checked(libc.move_mount(tree, b"", AT_FDCWD, target.encode(), MOVE_MOUNT_F_EMPTY_PATH))


def put_stream(path: str, name: str) -> None:
    """Copies standard input to a named stream."""
    offset = 0
    while part := sys.stdin.buffer.read(WINDOW_LEN):
        os.setxattr(path, f"user.udf_rs.stream/{offset}/{name}", part)
        offset += len(part)


def get_stream(path: str, name: str) -> None:
    """Copies a named stream to standard output."""
    offset = 0
    while part := os.getxattr(path, f"user.udf_rs.stream/{offset}/{name}"):
        offset += sys.stdout.buffer.write(part)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
