# SPDX-License-Identifier: GPL-2.0
"""A second reader of Secure UDF, from the manual's on-disk.rst alone and with openssl.

secure_format.py decode IMAGE KEY_FILE PATH [STREAM]: checks every MAC, and prints the plaintext.
secure_format.py alter IMAGE: changes one byte of each file in the root, as its name says.
secure_format.py rename IMAGE FOLDER OLD NEW: forges a name of the same length.
"""

import binascii
import struct
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

BLOCK = 512
UNIT = 4096
CIPHERS = {1: ("des-cbc", 8), 2: ("des-ede3-cbc", 24), 3: ("aes-256-ecb", 64)}
HMAC = 4
SLOT = 112


def number(data: bytes | bytearray, at: int, size: int = 4) -> int:
    return int.from_bytes(data[at : at + size], "little")


def openssl(*arguments: str, given: bytes = b"") -> bytes:
    command = "openssl", *arguments
    return subprocess.run(command, input=given, stdout=subprocess.PIPE, check=True).stdout


def hmac(key: bytes, message: bytes) -> bytes:
    options = "-digest", "SHA256", "-macopt", f"hexkey:{key.hex()}", "-binary"
    return openssl("mac", *options, "HMAC", given=message)


def expand(key: bytes, info: bytes, length: int = 32) -> bytes:
    settings = "digest:SHA256", "mode:EXPAND_ONLY", f"hexkey:{key.hex()}", f"hexinfo:{info.hex()}"
    options = (word for setting in settings for word in ("-kdfopt", setting))
    return openssl("kdf", "-keylen", str(length), *options, "-binary", "HKDF")


def crypt(way: str, cipher: str, key: bytes, iv: bytes, data: bytes) -> bytes:
    providers = "-provider", "default", "-provider", "legacy"
    start = ("-iv", iv.hex()) if iv else ()
    return openssl(
        "enc", way, f"-{cipher}", "-nopad", *providers, "-K", key.hex(), *start, given=data
    )


def xor(one: bytes, other: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(one, other, strict=True))


class Cipher:
    def __init__(self, key: bytes, algorithm: int, stream: bytes) -> None:
        self.name, length = CIPHERS[algorithm]
        self.key = expand(key, b"cipher" + stream, length)
        self.iv_key = expand(key, b"iv" + stream)

    def unit(self, index: int, data: bytes) -> bytes:
        if not any(data):
            return data
        if "des" in self.name:
            iv = hmac(self.iv_key, struct.pack("<Q", index))[:8]
            return crypt("-d", self.name, self.key, iv, data)
        # "openssl enc" has no XTS, so this makes it of ECB (IEEE 1619).
        first = crypt("-e", self.name, self.key[32:], b"", index.to_bytes(16, "little"))
        tweak, tweaks = number(first, 0, 16), b""
        for _ in range(len(data) // 16):
            tweaks += tweak.to_bytes(16, "little")
            tweak = tweak << 1 ^ (1 << 128 | 0x87 if tweak >> 127 else 0)
        return xor(crypt("-d", self.name, self.key[:32], b"", xor(data, tweaks)), tweaks)

    def whole(self, data: bytes) -> bytes:
        return b"".join(self.unit(index, part) for index, part in enumerate(units(data)))


def units(data: bytes) -> list[bytes]:
    return [data[at : at + UNIT] for at in range(0, len(data), UNIT)]


def unwrap(user: bytes, name: bytes, slots: bytes) -> bytes:
    """The key `name`, from the one of `slots` that `user` opens."""
    for slot in (slots[at : at + SLOT] for at in range(0, len(slots), SLOT)):
        if slot[:24] == name and expand(user, b"id" + slot[24:40], 8) == slot[40:48]:
            assert hmac(expand(user, b"slot"), slot[:80])[:16] == slot[80:96], "the slot"
            key = xor(slot[48:80], expand(user, b"wrap" + name))
            assert expand(key, b"id" + name[:16], 8) == name[16:], "the key's name"
            return key
    raise AssertionError("it is another key")


class Volume:
    def __init__(self, path: str, key: bytes = b"") -> None:
        self.image = bytearray(Path(path).read_bytes())
        first = number(self.image, 256 * BLOCK + 20)
        sectors = [self.image[at * BLOCK :][:BLOCK] for at in range(first, first + 16)]
        descriptors = {number(sector, 0, 2): bytes(sector) for sector in sectors}
        partition, logical = descriptors[5], descriptors[6]
        assert logical[217:245] == b"*OSTA Secure UDF".ljust(23, b"\0") + b"\x01\x02\x04\x00\x01"
        self.start, self.cipher = number(partition, 188), None
        if partition[197:218] == b"*UDF Secure Partition":
            assert logical[440:442] == b"\x02\x40" and logical[445:466] == partition[197:218]
            use = partition[228:]
            algorithm = {(1, 2): 1, (1, 3): 2, (64, 1): 3}[number(use, 0, 2), number(use, 4)]
            slots = b"".join(it[52:500] for it in sectors if it[21:33] == b"*udf_rs Keys")
            self.cipher = Cipher(unwrap(key, use[24:48], slots), algorithm, b"")
        file_set = self.block(number(logical, 252))
        self.root = Entry(self, number(file_set, 404))
        self.streams = Entry(self, number(file_set, 468))

    def offset(self, block: int) -> int:
        return (self.start + block) * BLOCK

    def block(self, block: int) -> bytes:
        data = bytes(self.image[self.offset(block) : self.offset(block + 1)])
        return self.cipher.unit(block, data) if self.cipher else data


class Entry:
    """An extended file entry whose descriptors fit in it."""

    def __init__(self, volume: Volume, block: int) -> None:
        self.volume, self.at, self.raw = volume, block, volume.block(block)
        self.size, self.form = number(self.raw, 56, 8), self.raw[34] & 7
        self.body = 216 + number(self.raw, 208)

    def blocks(self) -> Iterator[int | None]:
        for at in range(self.body, self.body + number(self.raw, 212), 16 if self.form else 8):
            kind, length = divmod(number(self.raw, at), 1 << 30)
            for index in range(-(-length // BLOCK)):
                yield None if kind else number(self.raw, at + 4) + index

    def content(self, padding: int = 1) -> bytes:
        if self.form == 3:
            return self.raw[self.body :][: self.size]
        blocks = (bytes(BLOCK) if at is None else self.volume.block(at) for at in self.blocks())
        return b"".join(blocks)[: self.size + -self.size % padding]

    def members(self) -> dict[str, "Entry"]:
        content, found = self.content(), {}
        while content:
            start = 38 + number(content, 36, 2)
            end = start + content[19]
            if not content[18] & 12:
                found[content[start + 1 : end].decode()] = Entry(self.volume, number(content, 24))
            content = content[end + -end % 4 :]
        return found

    def streams(self) -> dict[str, "Entry"]:
        return (
            Entry(self.volume, number(self.raw, 156)).members()
            if self.raw[152:156].strip(b"\0")
            else {}
        )

    def mode(self) -> int:
        bits, flags = number(self.raw, 44), number(self.raw, 34, 2)
        special = (flags >> 6 & 1) << 2 | (flags >> 7 & 1) << 1 | flags >> 8 & 1
        return special << 9 | (bits >> 10 & 7) << 6 | (bits >> 5 & 7) << 3 | bits & 7

    def requirement(self) -> int:
        return self.raw.index(b"*UDF Secure Requirement") + 35

    def flip(self, at: int, bits: int = 1) -> None:
        """Changes a byte of the content, or with a negative offset one of the entry."""
        image, start = self.volume.image, self.volume.offset(self.at)
        if at >= 0 and self.form != 3:
            image[self.volume.offset(list(self.blocks())[at // BLOCK] or 0) + at % BLOCK] ^= bits
            return
        image[start + (self.body + at if at >= 0 else -at)] ^= bits
        mend_tag(image, start)


def mend_tag(image: bytearray, start: int) -> None:
    covered = image[start + 16 :][: number(image, start + 10, 2)]
    struct.pack_into("<H", image, start + 8, binascii.crc_hqx(covered, 0))
    image[start + 4] = (sum(image[start : start + 16]) - image[start + 4]) % 256


def recorded_mac(stream: bytes, name: bytes) -> bytes:
    rest = stream[128:]
    while rest[8 : 8 + rest[6]] != name:
        rest = rest[number(rest, 0) :]
    body = rest[8 + len(name) + -len(name) % 4 :]
    return body[20:][: number(body, 18, 2)]


def root_tag(key: bytes, data: bytes) -> bytes:
    for level in range(6):
        parts = (part.ljust(UNIT, b"\0") for part in units(data))
        data = b"".join(
            hmac(key, struct.pack("<BQ", level, index) + part) if any(part) else bytes(32)
            for index, part in enumerate(parts)
        )
        if level and len(data) <= 32:
            break
    return data.ljust(32, b"\0")


def check_seal(key: bytes, file: Entry, streams: dict[str, bytes]) -> None:
    seal, log = streams["*udf_rs Seal"], streams.get("*UDF_AccessLog", bytes(128))
    names = "AccessControl", "DataPrivacy", "DataIntegrity"
    covered = [streams.get(f"*UDF_{name}", b"") for name in names]
    fields = number(file.raw, file.requirement()), file.raw[27], file.mode()
    size = bytes(8) if file.raw[27] == 4 else file.raw[56:64]
    entry = struct.pack("<IHH", *fields) + file.raw[36:44] + size
    lengths = struct.pack("<3I", *map(len, covered))
    names_sum, records = bytes(32), streams.get("*udf_rs Names", b"")
    for index, at in enumerate(range(0, len(records), 64)):
        if any(record := records[at : at + 64]):
            mac = hmac(expand(key, b"names"), struct.pack("<I", index) + record)
            names_sum = xor(names_sum, mac)
    # These files have no licence, link target, device number or attribute outside a stream.
    more = file.raw[92:116] + bytes(4) + names_sum + bytes(8)
    message = seal[:112] + seal[144:] + entry + log[40:56] + lengths + b"".join(covered) + more
    assert hmac(expand(key, b"seal"), message) == seal[112:144], "the seal"
    chain, rest = seal[48:80], log[128:]
    while rest:
        chain = hmac(expand(key, b"log"), chain + rest[: number(rest, 0)])
        rest = rest[number(rest, 0) :]
    assert chain == seal[80:112], "the log"


def open_seal(volume: Volume, user: bytes, file: Entry, streams: dict[str, bytes]) -> bytes:
    """The key of `file`, whose seal is checked."""
    seal = streams["*udf_rs Seal"]
    slots = volume.streams.members()["*udf_rs Keys"].content()[32:]
    key = expand(unwrap(user, seal[8:32], slots), b"file" + seal[32:48])
    check_seal(key, file, streams)
    return key


def contents(file: Entry) -> dict[str, bytes]:
    return {name: entry.content() for name, entry in file.streams().items()}


def decode(image: str, key_file: str, path: str, stream: str = "") -> None:
    user = Path(key_file).read_bytes()
    volume = Volume(image, user)
    file = volume.root
    for part in path.split("/"):
        folder, file = file, file.members()[part]
        if records := (above := contents(folder)).get("*udf_rs Names"):
            open_seal(volume, user, folder, above)
            identity = contents(file)["*udf_rs Seal"][144:160]
            assert hmac(bytes(32), part.encode("utf-16-le")) + identity in records, "the name"
    entries, streams = file.streams(), contents(file)
    if not (seal := streams.get("*udf_rs Seal")):
        sys.stdout.buffer.write(file.content())
        return
    cipher, mac, key = seal[4], seal[5], open_seal(volume, user, file, streams)
    name, entry = (b"\x08" + stream.encode(), entries[stream]) if stream else (b"", file)
    data = entry.content(16 if cipher else 1)
    if mac == HMAC:
        mac_key = expand(key, b"mac")
        made = hmac(mac_key, b"\xff" + data) if stream else root_tag(mac_key, data)
    elif mac:
        message = entry.raw[92:104] + data + b"\x80"
        des_key, padded = (
            expand(key, b"des-mac", CIPHERS[mac][1]),
            message + bytes(-len(message) % 8),
        )
        made = crypt("-e", CIPHERS[mac][0], des_key, bytes(8), padded)[-8:]
    assert not mac or made == recorded_mac(streams["*UDF_DataIntegrity"], name), "the MAC"
    if cipher:
        data = Cipher(key, cipher, name).whole(data)
        data = data[: -data[-1] if stream else file.size]
    sys.stdout.buffer.write(data)


def alter(image: str) -> None:
    volume = Volume(image)
    files = volume.root.members()
    in_stream = {
        "mac": ("*UDF_DataIntegrity", files["mac"].streams()["*UDF_DataIntegrity"].size - 1),
        "tags": ("*udf_rs Tags", 0),
        "rule": ("*UDF_AccessControl", 140),
        "seal": ("*udf_rs Seal", 40),
        "stream": ("note", 0),
        "log": ("*UDF_AccessLog", 164),
        "strategy": ("*UDF_AccessLog", 40),
    }
    for name, (stream, at) in in_stream.items():
        files[name].streams()[stream].flip(at)
    files["algorithm"].streams()["*UDF_DataPrivacy"].flip(144, 8)
    files["data"].flip(100)
    files["des"].flip(UNIT + 1)
    files["owner"].flip(-36)
    files["weaker"].flip(-files["weaker"].requirement(), 4)
    files["unknown"].flip(-files["unknown"].requirement(), 64)
    stripped = files["folder"].members()["stripped"]
    stripped.flip(-(stripped.requirement() - 20))
    stripped.flip(-153, stripped.raw[153])
    Path(image).write_bytes(volume.image)


def rename(image: str, folder: str, old: str, new: str) -> None:
    volume = Volume(image)
    entry = volume.root.members()[folder]
    block = entry.at if entry.form == 3 else next(entry.blocks()) or 0
    start = volume.offset(block)
    name = volume.image.index(b"\x08" + old.encode(), start)
    volume.image[name + 1 : name + 1 + len(new)] = new.encode()
    mend_tag(volume.image, name - 38)
    mend_tag(volume.image, start)
    Path(image).write_bytes(volume.image)


if __name__ == "__main__":
    if sys.argv[1] == "alter":
        alter(sys.argv[2])
    elif sys.argv[1] == "rename":
        rename(*sys.argv[2:])
    else:
        decode(*sys.argv[2:])
