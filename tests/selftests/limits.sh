#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The largest volume, a file over 1 TiB and a million names, on sparse images; killing; the log.
# needs: memory=3072 timeout=1200
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/volumes.sh"

prepare() {
	sample-volume --here udf-names-huge udf-damaged udf-vat-2.60-512
	[[ ${LONG:-} != 1 ]] || touch long
}

# fsck fills up to three maps of 512 MiB, which is slow under emulation.
unmount_and_check() {
	umount /mnt
	[[ ! -e $DATA/long ]] || fsck.udf_rs -n volume.img
}

# largest BLOCK_SIZE MKFS_OPTION...: one file fills 2^32 blocks, and its last byte is written.
largest() {
	local block=$1 size last

	truncate -s $((block << 32)) volume.img
	mkfs.udf_rs -q -b "$@" volume.img
	mount_image volume.img
	size=$((($(stat -f -c %a /mnt) - 4096) * block))
	((size > (block << 32) - (1 << 30))) || fail "only $size bytes are free"
	fallocate -l "$size" /mnt/file
	printf head | dd of=/mnt/file conv=notrunc status=none
	printf tail | dd of=/mnt/file conv=notrunc oflag=seek_bytes seek=$((size - 4)) status=none
	expect_error 'No space' fallocate -l 1G /mnt/more
	unmount_and_check

	mount_image volume.img
	expect_eq "$(bytes_at /mnt/file 0 4)$(bytes_at /mnt/file $((size - 4)) 9)" headtail
	last=$(filefrag -v -b"$block" /mnt/file | grep -E '^ *[0-9]+:' | tr -s ':.' ' ' |
		awk '{ print $5 }' | sort -n | tail -n 1)
	((last > (1 << 32) - (1 << 21))) || fail "the file goes only up to block $last"
	rm /mnt/file
	sync -f /mnt
	(($(stat -f -c %a /mnt) * block > size)) || fail "the space did not come back"
	unmount_and_check
}

largest_with_bitmap() {
	[[ -e $DATA/long ]] || skip "its bitmap of 512 MiB needs LONG=1"
	largest 512
}

million_names() {
	mount_image "$DATA/udf-names-huge.img" ro
	# shellcheck disable=SC2012 # find would stat each name
	expect_eq "$(ls -AU /mnt | wc -l)" 1000000
	expect_eq "$(cat /mnt/{0,500000,999999})" 0815
	expect_error 'No such file' cat /mnt/1000000
}

# The search for the table would go back through 2 TiB of zeros.
killed_mount() {
	local status=0

	cp "$DATA/udf-vat-2.60-512.img" volume.img
	truncate -s 2T volume.img
	attach volume.img
	timeout --foreground --signal KILL 3 mount -t udf_rs -o ro "$LOOP" /mnt || status=$?
	expect_eq "$status" 137
	expect_match "$(driver_log)" interrupted
}

limited_log() {
	local round lines

	mount_image "$DATA/udf-damaged.img" ro
	take_log >/dev/null
	for ((round = 0; round < 1000; round++)); do
		[[ ! -e /mnt/crc ]]
	done
	expect_eq "$(</sys/fs/udf_rs/loop0/errors_damage)" 1000
	lines=$(driver_log | wc -l)
	((lines >= 1 && lines < 500)) || fail "1000 faults gave $lines lines"
}

guest() {
	check "2^32 blocks of 512 bytes, in one file" largest 512 --space unalloctable
	check "2^32 blocks of 4096 bytes, in one file" largest 4096 --space unalloctable -r 2.50
	check "2^32 blocks with a space bitmap" largest_with_bitmap
	check "a million names in a directory" million_names
	check "a long mount can be killed" killed_mount
	check "the log is rate-limited" limited_log
}

run_phase "$@"
