# SPDX-License-Identifier: GPL-2.0
"""`make bench`. Documentation/filesystems/udf_rs/performance.rst gives the method."""
