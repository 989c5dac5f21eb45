# SPDX-License-Identifier: GPL-2.0
"""Sphinx settings for building these pages outside a kernel tree."""

project = "udf_rs"
highlight_language = "none"
