#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# /sys/fs/udf_rs shows what each mounted volume is, and how it fares.
. "$(dirname "$0")/lib.sh"

prepare() {
	local extent

	mkdir tree
	echo content >tree/file
	mkudffs --new-file --udfrev 2.01 --blocksize 512 plain.img 16384
	mkudffs --new-file --media-type cdrw --udfrev 1.50 --sparspace 128 sparable.img 8192
	mkudffs --new-file --media-type cdr --udfrev 2.00 vat.img 8192
	mkfs.udf_rs --udfrev 2.50 --from tree metadata.img
	genisoimage -quiet -J -o joliet.img tree
	mkfs.udf_rs --udfrev 2.01 --from tree damaged.img
	extent=$(grep -abo content damaged.img)
	printf X | dd of=damaged.img bs=1 seek="${extent%%:*}" conv=notrunc status=none
}

# shown NAME: the value for the one mounted volume.
shown() {
	local files=(/sys/fs/udf_rs/*/"$1")
	echo "$(<"${files[0]}")"
}

describes() {
	mount_image "$DATA/$1.img" ro
	expect_eq "$(shown revision) $(shown layout) $(shown spares_left) $(shown state)" "$2 read-only"
	umount /mnt
	expect_eq "$(echo /sys/fs/udf_rs/*)" '/sys/fs/udf_rs/*' "after the unmount"
}

follows_the_state() {
	local pinned

	mount_image "$DATA/plain.img"
	expect_eq "$(shown state)" closed
	# A deleted file that is in use keeps the volume from closing.
	exec {pinned}>/mnt/file
	rm /mnt/file
	sync -f /mnt
	expect_eq "$(shown state)" open
	exec {pinned}>&-
	mount -o remount,ro /mnt
	expect_eq "$(shown state)" read-only
}

counts_damage() {
	mount_image "$DATA/damaged.img" ro
	expect_eq "$(shown errors_damage) $(shown errors_io)" "0 0"
	expect_error "needs cleaning" test_read /mnt/file
	expect_eq "$(shown errors_damage) $(shown errors_io)" "1 0"
}

test_read() {
	: <"$1"
}

guest() {
	check "a plain volume" describes plain "2.01 plain 0"
	check "a sparable volume" describes sparable "1.50 sparable 4"
	check "a VAT volume" describes vat "2.00 vat 0"
	check "a metadata partition" describes metadata "2.50 metadata 0"
	check "ISO 9660" describes joliet "iso9660 joliet 0"
	check "the state follows the volume" follows_the_state
	check "damage is counted" counts_damage
}

run_phase "$@"
