#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# In a drive, the last session of an ISO 9660 disc is the default, and session= picks another.
# needs: memory=512
. "$(dirname "$0")/lib.sh"
.  "$(dirname "$0")/common/volumes.sh"

prepare() {
	mkdir first second
	echo one >first/one
	echo two >second/two
	xorriso -as mkisofs -R -o disc.img first
	xorriso -as mkisofs -R -C 0,512 -M disc.img -o second.img second
	dd if=second.img of=disc.img bs=2048 seek=512 conv=notrunc
	truncate -s $((1056 * 2048)) disc.img
}

companion() {
	exec drive-emulator serve 512
}

# shows OPTIONS NAMES
shows() {
	local type
	# The drive leaves the last session open, so an empty one follows.
	drive-emulator control /dev/sg0 "insert cd-r 8192" "burn disc.img 512 1024"
	for type in iso9660 udf_rs; do
		mount -t "$type" -o "$1" /dev/sr0 /mnt
		expect_eq "$(names_in /mnt) $(</mnt/one)" "$2 one" "$type"
		umount /mnt
	done
}

guest() {
	check "the last session is the default" shows ro "one two"
	check "session=0 is the first" shows ro,session=0 one
}

run_phase "$@"
