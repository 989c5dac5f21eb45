#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A power cut after each write that dm-log-writes records.
# needs: timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

REVISIONS=(1.02 2.50)

# The volume is small, so that deleted blocks are soon used again.
prepare() {
	for revision in "${REVISIONS[@]}"; do
		format "$revision.img" "$revision" 3M
	done
}

record() {
	local log

	cp "$DATA/$1.img" "$IMAGE"
	rm -f /tmp/log
	truncate -s 16M /tmp/log
	attach /tmp/log
	log=$LOOP
	attach "$IMAGE"
	dmsetup --noudevsync create logged --table "0 6144 log-writes $LOOP $log"
	mount -t udf_rs /dev/dm-0 /mnt
	writeload crash /mnt logged 20
	finish
	dmsetup --noudevsync remove logged
	cp "$log" "$DATA/$1.log"
}

recovers() {
	cp "$DATA/$1.img" "$IMAGE"
	writeload replay "$IMAGE" "$DATA/$1.log" log15
	expect_error 'not closed' fsck.udf_rs -n "$IMAGE"
	mount_image "$IMAGE"
	expect_eq "$(stat -c %s /mnt/log /mnt/document)" $'10500\n40'
	finish
}

guest() {
	for revision in "${REVISIONS[@]}"; do
		check "$revision: record the writes" record "$revision"
		check "$revision: the module recovers from a cut" recovers "$revision"
	done
}

every_cut() {
	(($(writeload replay "$DATA/$1.img" "$DATA/$1.log") >= 500))
}

verify() {
	for revision in "${REVISIONS[@]}"; do
		check "$revision: every cut keeps the promises" every_cut "$revision"
	done
}

run_phase "$@"
