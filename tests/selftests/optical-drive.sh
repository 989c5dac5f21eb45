#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Sessions, history, defects and mishaps in the strict drive.
# needs: memory=512 timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	make_content
	unpack_images udf-bdr-2.60-nero
	unpack_images udf-multi-0-320-640-mkudffs
}

companion() {
	exec drive-emulator serve 512
}

add() {
	mount_rw "$DRIVE"
	echo "$1" >"/mnt/$1"
	umount /mnt
}

# names [OPTIONS [TYPE]]
names() {
	mount -t "${2:-udf_rs}" -o "ro${1:+,$1}" "$DRIVE" /mnt
	(cd /mnt && echo *)
	umount /mnt
}

sessions() {
	new_disc cd-r 30000
	add a
	udfctl close "$DRIVE"
	add b
	expect_eq "$(names)" "a b"
	expect_eq "$(names session=0)" a
	expect_error "EACCES|ermission denied|write-protected" mount_rw "$DRIVE" session=0
	expect_match "$(udfctl disc "$DRIVE")" "kind: CD-R.state: session open.*session 2: "
	udfctl close --finalise "$DRIVE"
	expect_error "ermission denied|write-protected" mount_rw "$DRIVE"
	expect_match "$(take_log)" "the disc is finalised"
	expect_eq "$(drive violations restart "get sessions" "save sessions.img")" 2
	expect_eq "$(names "" udf)" "a b"
	mount_image "$DATA/sessions.img" ro
	expect_eq "$(</mnt/b)" b
}

mastered_dvd() {
	tar -xf "$DATA/photos.tar"
	new_disc dvd+r 8192 --from photos
	drive restart
	c_driver_agrees "$DRIVE"
}

history() {
	new_disc dvd+r
	add first
	mount_rw "$DRIVE"
	rm /mnt/first
	umount /mnt
	expect_match "$(udfctl history "$DRIVE")" " 2 +[0-9]+ +1 +1 .* 3 +[0-9]+ +0 +1 "
	mount -t udf_rs -o vat=2 "$DRIVE" /mnt
	expect_match "$(</proc/mounts)" "udf_rs ro,[^ ]*vat=2"
	expect_eq "$(</mnt/first)" first
	umount /mnt
	expect_error "$INVALID_MOUNT" mount -t udf_rs -o vat=4 "$DRIVE" /mnt
	expect_match "$(take_log)" "no VAT of that number"
}

has_flushed() {
	[[ $(drive "get flushes") != 0 ]]
}

idle_commit() {
	new_disc dvd+r
	mount_rw "$DRIVE"
	drive clear
	echo content >/mnt/file
	eventually has_flushed
	sync -f /mnt
	drive clear
	# Reading records nothing, not even a time.
	cat /mnt/file >/dev/null
	umount /mnt
	expect_eq "$(drive "get writes")" 0
}

defects() {
	new_disc cd-rw 8192 --sparspace=3
	mount_rw "$DRIVE" verify=all
	drive "bad 1000" "silent 1100"
	head -c 4000000 "$DATA/filler" >/mnt/file
	umount /mnt
	expect_match "$(take_log)" "sector 992 is bad, and has moved.*sector 1088 is bad, and has moved"
	drive restart "save spared.img"
	c_driver_agrees "$DRIVE"

	mount_rw "$DRIVE"
	drive "bad 4000 200"
	expect_error "Input/output error|Read-only" \
		dd if="$DATA/filler" of=/mnt/more bs=1M count=6 conv=fsync
	expect_match "$(take_log)" "no spare packet is left"
	expect_error "Read-only" touch /mnt/new
	cmp -n 4000000 "$DATA/filler" /mnt/file
}

blank_start() {
	new_disc dvd-ram
	drive restart
	dd if=/dev/zero of="$DRIVE" bs=64k count=64 oflag=direct status=none
	expect_error "the disc holds data" mkfs.udf_rs "$DRIVE"
	drive "unreadable 10"
	expect_error "cannot tell whether it is blank" mkfs.udf_rs "$DRIVE"
}

read_error() {
	new_disc dvd+r
	mount_rw "$DRIVE"
	head -c 2000000 "$DATA/filler" >/mnt/bad
	umount /mnt
	add good
	drive "unreadable 800"
	mount_rw "$DRIVE"
	expect_error "Input/output error" cp /mnt/bad /dev/null
	expect_match "$(take_log)" "the disc cannot be read there"
	expect_eq "$(</mnt/good)" good
	echo still >/mnt/writable
	sync /mnt/writable
}

disc_change() {
	new_disc dvd+rw
	mount_rw "$DRIVE"
	expect_error 'removal prevented' sg_start --verbose --eject /dev/sg0
	expect_error "mounted or in use" mkfs.udf_rs --force "$DRIVE"
	drive "insert dvd+rw 8192"
	expect_error "Input/output error|Read-only" dd if="$DATA/filler" of=/mnt/file count=1 conv=fsync
	expect_match "$(take_log)" "the disc was changed"
	umount /mnt
	expect_eq "$(drive "get writes" violations)" 0
	sg_start --eject /dev/sg0
}

# recorded_disc NAME KIND [SESSION_START...]
recorded_disc() {
	need_images
	drive "insert $2 30000" "burn $1.img ${*:3}"
	mount_rw "$DRIVE"
	copy_photos
	change_photos
	umount /mnt
	mount_rw "$DRIVE"
	photos_are_changed
	umount /mnt
	expect_silent drive violations restart "save $1.added.img"
}

added_is_sound() {
	need_images
	is_sound "$1.added.img" "${@:2}"
}

guest() {
	check "sessions are closed, added, chosen and finalised" sessions
	check "the C driver reads an open DVD+R that mkfs filled" mastered_dvd
	check "an earlier VAT shows a deleted file" history
	check "an idle disc commits, and reading records nothing" idle_commit
	check "bad packets are spared until no spare is left" defects
	check "a read error fails one file" read_error
	check "the tray is locked, and a changed disc is not written" disc_change
	check "Nero's BD-R is added to" recorded_disc udf-bdr-2.60-nero bd-r
	check "mkudffs's three sessions are added to" recorded_disc udf-multi-0-320-640-mkudffs cd-r 320 640
	# Last: after a write through the block device, the cdrom driver sends commands of its own.
	check "a disc whose start is blank or unreadable needs --force" blank_start
}

verify() {
	check "the finalised disc is sound" is_sound sessions.img
	check "the spared disc is sound" is_sound spared.img
	check "Nero's BD-R is sound once added to" added_is_sound udf-bdr-2.60-nero
	check "mkudffs's sessions are sound once added to" added_is_sound udf-multi-0-320-640-mkudffs --startblock=640
}

run_phase "$@"
