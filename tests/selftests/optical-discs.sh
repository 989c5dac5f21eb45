#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Each kind of disc in the strict drive: format, write, remount, append, cut the power, fill, check.
# needs: memory=512 timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"

# One for each way of recording. The host tests do the same to every kind.
DISCS=(cd-r dvd+r "bd-r --pow" cd-rw)
[[ ! -e $DATA/long ]] || DISCS+=(dvd-r bd-r dvd-rw "dvd+rw --udfrev=2.50" dvd-ram bd-re)

prepare() {
	make_content
	[[ ${LONG:-} != 1 ]] || touch long
}

companion() {
	exec drive-emulator serve 512
}

loses_only_what_was_not_synced() {
	mount_rw "$DRIVE"
	echo kept >/mnt/synced
	sync /mnt/synced
	drive "cut 2"
	expect_error "Input/output error|Read-only" \
		dd if="$DATA/filler" of=/mnt/lost bs=1M count=2 conv=fsync
	umount /mnt
	drive restart
	mount_rw "$DRIVE"
	expect_eq "$(</mnt/synced)" kept
}

life_of() {
	# shellcheck disable=SC2086 # a kind and options
	set -- $1
	new_disc "$1" 8192 "${@:2}"
	record_and_change_photos
	loses_only_what_was_not_synced
	fill_up
	umount /mnt

	mount -t udf_rs -o ro "$DRIVE" /mnt
	photos_are_changed
	is_filled 7000000
	umount /mnt
	# The C driver needs sr to look at the disc again.
	expect_silent drive violations restart "save $(IFS= && echo "$*").img"
	c_driver_agrees "$DRIVE"
}

guest() {
	for disc in "${DISCS[@]}"; do
		check "$disc is recorded by mounting it" life_of "$disc"
	done
}

verify() {
	for disc in "${DISCS[@]}"; do
		check "$disc is sound" is_sound "${disc// /}.img"
	done
}

run_phase "$@"
