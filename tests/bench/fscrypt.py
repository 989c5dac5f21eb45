# SPDX-License-Identifier: GPL-2.0
"""Usage, in the guest: fscrypt.py FOLDER. Adds a key, and encrypts the folder if it is empty."""

import fcntl
import os
import struct
import sys

# From linux/fscrypt.h.
_ADD_ENCRYPTION_KEY = 0xC0506617
_SET_ENCRYPTION_POLICY = 0x800C6613
_KEY_SPEC_TYPE_IDENTIFIER = 2
_POLICY_V2, _AES_256_XTS, _AES_256_CTS, _PAD_32 = 2, 1, 4, 3

folder = os.open(sys.argv[1], os.O_RDONLY)
key = bytes(range(64))
request = bytearray(struct.pack("=I36xI36x", _KEY_SPEC_TYPE_IDENTIFIER, len(key)) + key)
fcntl.ioctl(folder, _ADD_ENCRYPTION_KEY, request)
policy = struct.pack("=4B4x", _POLICY_V2, _AES_256_XTS, _AES_256_CTS, _PAD_32) + request[8:24]
if not os.listdir(folder):
    fcntl.ioctl(folder, _SET_ENCRYPTION_POLICY, policy)
