#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Optical formats on image files and plain block devices.
# needs: timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"
. "$(dirname "$0")/common/writing.sh"

THEIRS=(cdr-1.50 bdr-2.50 cdrw-2.01)

prepare() {
	make_content
	for name in "${THEIRS[@]}"; do
		mkudffs --new-file -b 2048 -m "${name%-*}" -r "${name#*-}" "$name.img" 8192 >/dev/null
		# It ends an image after the VAT.
		truncate -s 16M "$name.img"
	done
	mkfs.udf_rs -q -m worm -b 2048 worm.img 8192
	mkfs.udf_rs -q --pow pow.img 8192
	mkfs.udf_rs -q -m dvd+r exercised.img 65536
	mkfs.udf_rs -q -m dvd+rw defective.img 8192
}

# The last sector that is not blank, which the C driver cannot find by itself.
last_vat() {
	udfctl history "$1" | awk 'END { print $2 }'
}

life_of() {
	local options=
	cp --sparse=always "$DATA/$1.img" "$IMAGE"
	attach "$IMAGE" 2048
	mount_rw "$LOOP"
	copy_photos
	umount /mnt
	mount_rw "$LOOP"
	change_photos
	fill_up
	umount /mnt
	mount -t udf_rs -o ro "$LOOP" /mnt
	photos_are_changed
	is_filled 7000000
	umount /mnt
	[[ $1 != ??r-* ]] || options=lastblock=$(last_vat "$IMAGE")
	c_driver_agrees "$LOOP" "$options"
	[[ $1 != ??r-* ]] || truncate -s $(((${options#*=} + 1) * 2048)) "$IMAGE"
	cp "$IMAGE" "$DATA/$1.img"
}

exercise() {
	cp --sparse=always "$DATA/exercised.img" "$IMAGE"
	attach "$IMAGE" 2048
	mount_rw "$LOOP"
	fsx -q -N 300 -S 5 -P /tmp /mnt/file
	fallocate -l 300000 /mnt/file
	fallocate -p -o 5000 -l 50000 /mnt/file
	dd if="$DATA/filler" of=/mnt/direct bs=64k count=4 oflag=direct status=none
	setfattr -n user.note -v text /mnt/file
	cycle
	finish
}

# One packet fails every request, and one drops what is written to it.
plain_defects() {
	cp --sparse=always "$DATA/defective.img" "$IMAGE"
	attach "$IMAGE" 2048
	dmsetup create defective <<-END
		0 8192 linear $LOOP 0
		8192 64 error
		8256 1984 linear $LOOP 8256
		10240 64 zero
		10304 22464 linear $LOOP 10304
	END
	dmsetup mknodes
	mount_rw /dev/mapper/defective verify=all
	head -c 5000000 "$DATA/filler" >/mnt/file
	umount /mnt
	expect_match "$(take_log)" "sector 2048 is bad, and has moved.*sector 2560 is bad, and has moved"
	mount -t udf -o ro /dev/mapper/defective /mnt
	cmp -n 5000000 "$DATA/filler" /mnt/file
	finish
}

guest() {
	for name in "${THEIRS[@]}" pow worm; do
		check "$name is written, changed and filled" life_of "$name"
	done
	check "a VAT volume takes mmap, holes, direct writes and attributes" exercise
	check "a block device's bad packets are spared" plain_defects
}

verify() {
	for name in "${THEIRS[@]}" pow worm; do
		check "$name is sound" is_sound "$name.img"
	done
}

run_phase "$@"
