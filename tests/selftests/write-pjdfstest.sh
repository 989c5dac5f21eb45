#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The POSIX conformance suite pjdfstest.
# needs: timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	cat >pjdfstest.toml <<-END
		[features]
		posix_fallocate = {}
		rename_ctime = {}
		utime_now = {}
		utimensat = {}
		[settings]
		naptime = 0.02
		allow_remount = false
		[dummy_auth]
		entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
	END
	sed /allow_remount/s/false/true/ pjdfstest.toml >remount.toml
}

# run CONFIGURATION PASSES [FILTER]
run() {
	pjdfstest -c "$DATA/$1.toml" -p /mnt -s /tmp "${@:3}" >/tmp/results || {
		grep -v ' ok$' /tmp/results
		false
	}
	expect_match "$(tail -n 1 /tmp/results)" " 0 failed, .* $2 passed, 0 expected"
}

# The suite keeps deleted files in use, so the tests that remount need a process of their own.
# One test is skipped, because the C library does not know the limit on links.
conforms() {
	fresh "$1" 64M
	run pjdfstest 384
	run remount 13 erofs
	finish
}

guest() {
	for revision in 1.02 2.01 2.50; do
		check "pjdfstest on $revision" conforms "$revision"
	done
}

run_phase "$@"
