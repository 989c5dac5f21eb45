#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The POSIX conformance suite pjdfstest.
# needs: timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/suites.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	configure_pjdfstest
}

# The suite keeps deleted files in use, so the tests that remount need a process of their own.
# One test is skipped, because the C library does not know the limit on links.
conforms() {
	fresh "$1" 64M
	run_pjdfstest pjdfstest 384
	run_pjdfstest remount 13 erofs
	finish
}

guest() {
	for revision in 1.02 2.01 2.50; do
		check "pjdfstest on $revision" conforms "$revision"
	done
}

run_phase "$@"
