# SPDX-License-Identifier: GPL-2.0
"""Boots the guest for `make run`, `make test` and `make bench`."""
