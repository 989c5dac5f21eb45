# SPDX-License-Identifier: GPL-2.0

# Each is a link to standalone, which runs the test of that name in selftests/.
TEST_PROGS := $(wildcard *.sh)
TEST_FILES := standalone runner selftests

include ../../lib.mk
