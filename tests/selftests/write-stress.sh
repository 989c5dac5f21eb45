#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Random changes to one file's content.
# needs: timeout=3000
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/suites.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	echo $((${LONG:-0} ? 50 : 1)) >scale
	configure_fsx
}

exercise() {
	exercise_with_fsx fsx $((1000 * SCALE)) "$1"
}

# The blocks are smaller than the sectors, so content goes through the device's cache.
large_sectors() {
	format "$IMAGE" 1.02 16M
	attach "$IMAGE" 2048
	mount -t udf_rs "$LOOP" /mnt
	cd /mnt || return
	exercise 4
	writeload content direct 4 $((500 * SCALE))
	cycle
	finish
}

guest() {
	SCALE=$(<"$DATA/scale")
	for revision in 1.02 2.01 2.50; do
		check "fsx on $revision" on "$revision" exercise "${revision/./}"
		check "O_DIRECT and fallocate on $revision" \
			on "$revision" writeload content file "${revision/./}" $((1500 * SCALE))
	done
	check "fsx on 512-byte blocks in 2048-byte sectors" large_sectors
}

run_phase "$@"
