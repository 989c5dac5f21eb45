# SPDX-License-Identifier: GPL-2.0
"""readers.py READER IMAGE FOLDER: the library READER must find the files of FOLDER in IMAGE."""

import ctypes
import importlib
import io
import sys
from collections.abc import Callable, Iterator
from ctypes import byref, c_bool, c_char_p, c_int, c_int64, c_size_t, c_uint, c_void_p
from pathlib import Path
from typing import Any

BLOCK = 2048

# Each path with its content, or None for a directory.
Files = Iterator[tuple[str, bytes | None]]


class Library:
    def __init__(self, name: str) -> None:
        self.library = ctypes.CDLL(name)

    def call(self, result: type, name: str, *arguments: object) -> Any:  # noqa: ANN401
        function = getattr(self.library, name)
        function.restype = result
        return function(*arguments)

    def handle(self, name: str, *arguments: object) -> c_void_p:
        pointer = c_void_p(self.call(c_void_p, name, *arguments))
        if not pointer:
            sys.exit(f"{name}{arguments} failed")
        return pointer


class Dirent(ctypes.Structure):
    _fields_ = (("type", c_uint), ("name", c_char_p))


def libudfread(image: bytes, _known: list[str]) -> Files:
    lib = Library("libudfread.so.0")
    volume = lib.handle("udfread_init")
    if lib.call(c_int, "udfread_open", volume, image) < 0:
        sys.exit("udfread_open failed")
    pending = [""]
    while pending:
        parent = pending.pop()
        directory = lib.handle("udfread_opendir", volume, f"{parent}/".encode())
        entry = Dirent()
        while lib.call(c_void_p, "udfread_readdir", directory, byref(entry)):
            path = f"{parent}/{entry.name.decode()}"
            if entry.name in (b".", b".."):
                continue
            if entry.type == 1:
                pending.append(path)
                yield path, None
                continue
            file = lib.handle("udfread_file_open", volume, path.encode())
            content = b""
            buffer = ctypes.create_string_buffer(1 << 16)
            while len(content) < lib.call(c_int64, "udfread_file_size", file):
                count = lib.call(c_int64, "udfread_file_read", file, buffer, c_size_t(len(buffer)))
                if count <= 0:
                    sys.exit(f"cannot read {path}")
                content += buffer.raw[:count]
            yield path, content


def libbluray(image: bytes, known: list[str]) -> Files:
    lib = Library("libbluray.so.2")
    disc = lib.handle("bd_open", image, None)
    for path in known:
        data, size = c_void_p(), c_int64()
        if lib.call(c_int, "bd_read_file", disc, path[1:].encode(), byref(data), byref(size)):
            yield path, ctypes.string_at(data, size.value)


def libdvdread(image: bytes, known: list[str]) -> Files:
    lib = Library("libdvdread.so.8")
    disc = lib.handle("DVDOpen", image)
    with open(image, "rb") as medium:
        for path in known:
            size = c_uint()
            if sector := lib.call(c_uint, "UDFFindFile", disc, path.encode(), byref(size)):
                medium.seek(sector * BLOCK)
                yield path, medium.read(size.value)


def libcdio(image: bytes, _known: list[str]) -> Files:
    lib = Library("libudf.so.0")
    pending = [("", lib.handle("udf_get_root", lib.handle("udf_open", image), c_bool(True), 0))]
    while pending:
        parent, entry = pending.pop()
        while lib.call(c_void_p, "udf_readdir", entry):
            name = lib.call(c_char_p, "udf_get_filename", entry)
            if not name:
                continue
            path = f"{parent}/{name.decode()}"
            if lib.call(c_bool, "udf_is_dir", entry):
                pending.append((path, lib.handle("udf_opendir", entry)))
                yield path, None
                continue
            size = lib.call(c_int64, "udf_get_file_length", entry)
            content = b""
            buffer = ctypes.create_string_buffer(BLOCK)
            while len(content) < size:
                if lib.call(c_int64, "udf_read_block", entry, buffer, c_size_t(1)) <= 0:
                    sys.exit(f"cannot read {path}")
                content += buffer.raw
            yield path, content[:size]


def pycdlib(image: bytes, _known: list[str]) -> Files:
    iso = importlib.import_module("pycdlib").PyCdlib()
    iso.open(image.decode())
    for parent, directories, files in iso.walk(udf_path="/"):
        for name in directories:
            yield f"{parent.rstrip('/')}/{name}", None
        for name in files:
            path = f"{parent.rstrip('/')}/{name}"
            content = io.BytesIO()
            iso.get_file_from_iso_fp(content, udf_path=path)
            yield path, content.getvalue()


LISTING = (libudfread, libcdio, pycdlib)
# These only open a file by its path, and take no empty one. libdvdread knows only ASCII.
FINDING = (libbluray, libdvdread)
READERS: dict[str, Callable[[bytes, list[str]], Files]] = {
    reader.__name__: reader for reader in LISTING + FINDING
}


def main(name: str, image: str, folder: str) -> None:
    reader = READERS[name]
    expected = {
        f"/{path.relative_to(folder)}": None if path.is_dir() else path.read_bytes()
        for path in Path(folder).rglob("*")
    }
    if reader in FINDING:
        expected = {path: data for path, data in expected.items() if data and path.isascii()}
    found = dict(reader(image.encode(), list(expected)))
    wrong = [
        path
        for path in sorted(expected.keys() | found.keys())
        if found.get(path, "absent") != expected.get(path, "absent")
    ]
    if wrong or not found:
        sys.exit(f"{name}: {len(wrong)} of {len(expected)} paths are wrong: {wrong[:8]}")


if __name__ == "__main__":
    main(*sys.argv[1:])
