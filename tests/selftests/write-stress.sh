#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Random changes to one file's content.
# needs: timeout=3000
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	echo $((${LONG:-0} ? 50 : 1)) >scale
	# The small file moves in and out of its entry.
	for size in 262144 3000; do
		cat >"fsx-$size.toml" <<-END
			flen = $size
			nomsyncafterwrite = true
			[opsize]
			# fsx takes the EINVAL for allocating no bytes as a failure.
			min = 1
			max = $((size / 4))
			[weights]
			close_open = 1
			read = 10
			write = 10
			mapread = 10
			mapwrite = 10
			invalidate = 1
			truncate = 5
			fsync = 1
			fdatasync = 1
			posix_fallocate = 3
			punch_hole = 5
			sendfile = 2
			posix_fadvise = 5
			copy_file_range = 2
		END
	done
}

exercise() {
	for size in 262144 3000; do
		fsx -f "$DATA/fsx-$size.toml" -N $((1000 * SCALE)) -S "$1" -P /tmp "fsx-$size"
	done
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
