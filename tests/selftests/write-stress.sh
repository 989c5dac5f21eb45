#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Random changes to one file's content, and to everything at once on several CPUs.
# needs: cpus=4 timeout=3000
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	take_exerciser fsx
	echo $((${LONG:-0} ? 50 : 1)) >scale
	# The small file moves in and out of its entry.
	for size in 262144 3000; do
		cat >"fsx-$size.toml" <<-END
			flen = $size
			nomsyncafterwrite = true
			[opsize]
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

fsx() {
	for size in 262144 3000; do
		"$DATA/fsx" -f "$DATA/fsx-$size.toml" -N $((1000 * SCALE)) -S "$1" -P /tmp "fsx-$size"
	done
}

parallel() {
	local exerciser

	fresh "$1" 64M
	fsx 9 &
	exerciser=$!
	(
		until [[ -e /tmp/stop ]]; do
			echo 3 >/proc/sys/vm/drop_caches
			fsfreeze -f /mnt && fsfreeze -u /mnt
			sleep 1
		done
		rm /tmp/stop
	) &
	writeload stress /mnt 6 $((1000 * SCALE)) >/tmp/successes || true
	wait "$exerciser" || : >/tmp/successes
	touch /tmp/stop
	wait $!
	(($(</tmp/successes) > 1000))
	cycle
	finish
}

# The blocks are smaller than the sectors, so content goes through the device's cache.
large_sectors() {
	format "$IMAGE" 1.02 16M
	attach "$IMAGE" 2048
	mount -t udf_rs "$LOOP" /mnt
	cd /mnt || return
	fsx 4
	writeload content direct 4 $((500 * SCALE))
	cycle
	finish
}

guest() {
	SCALE=$(<"$DATA/scale")
	for revision in 1.02 2.01 2.50; do
		check "fsx on $revision" on "$revision" fsx "${revision/./}"
		check "O_DIRECT and fallocate on $revision" \
			on "$revision" writeload content file "${revision/./}" $((1500 * SCALE))
	done
	check "fsx on 512-byte blocks in 2048-byte sectors" large_sectors
	check "parallel stress on 2.01" parallel 2.01
	check "parallel stress on 2.50" parallel 2.50
}

run_phase "$@"
