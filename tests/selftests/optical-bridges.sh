#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Reading QEMU's own drives, through usb-storage and through libata.
# needs: timeout=900
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"

prepare() {
	make_content
	mkfs.udf_rs -q -m dvd --bridge --from photos disc.img
}

companion() {
	local drive="if=none,format=raw,media=cdrom,readonly=on,file=${DATA//,/,,}/disc.img"
	printf '%s\n' \
		-drive "id=usb,$drive" -device usb-ehci,id=ehci -device usb-storage,bus=ehci.0,drive=usb \
		-drive "id=ata,$drive" -device ahci,id=ahci -device ide-cd,bus=ahci.0,drive=ata
	echo
	exec sleep infinity
}

# find_drive BUS: sets $DRIVE.
find_drive() {
	[[ -d /sys/bus/usb/drivers/usb-storage ]] || skip "only the project's x86-64 kernels have USB and ATA"
	for _ in {1..60}; do
		for link in /sys/block/sr*; do
			DRIVE=/dev/${link##*/}
			[[ $(realpath "$link") != */$1[0-9]*/* || ! -b $DRIVE ]] || return 0
		done
		sleep 1
	done
	fail "no drive has come up behind $1"
}

# is_read_through BUS
is_read_through() {
	find_drive "$1"
	tar -xf "$DATA/photos.tar"
	for format in udf iso9660; do
		mount -t udf_rs -o format="$format" "$DRIVE" /mnt
		expect_match "$(</proc/mounts)" "$DRIVE /mnt udf_rs ro,"
		diff -r --no-dereference photos /mnt
		dd if=/mnt/2024/trip/large iflag=direct bs=1M status=none | cmp - photos/2024/trip/large
		umount /mnt
	done
	c_driver_agrees "$DRIVE"
	fsck.udf_rs -n "$DRIVE"
	udfctl extract "$DRIVE" copy
	diff -r --no-dereference photos copy
}

usb_reset() {
	find_drive usb
	mount -t udf_rs -o ro "$DRIVE" /mnt
	sg_reset --bus --no-esc "$DRIVE"
	expect_match "$(take_log)" "reset high-speed USB device"
	cmp /mnt/2024/trip/large "$DATA/photos/2024/trip/large"
}

guest() {
	check "a disc is read through usb-storage" is_read_through usb
	check "a disc is read through ide-cd" is_read_through ata
	check "reading goes on after a reset of the USB port" usb_reset
}

run_phase "$@"
