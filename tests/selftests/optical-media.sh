#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Burning, formats that go on while a disc is in use, and the trial for owners of hardware.
# needs: memory=512 timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"

DVD=2295104

prepare() {
	make_content
	mkfs.udf_rs -q -m dvd --from photos photos.img
	# Its anchor is at 512, and its recognition sequence is all that it has before sector 320.
	mkudffs --new-file --media-type=dvdr --startblock=256 session.img 16384
	dd if=session.img of=reserved.img bs=2048 seek=256
}

companion() {
	exec drive-emulator serve 512
}

# burns KIND [OPTION...]
burns() {
	drive "insert $1 2048"
	expect_match "$(udfctl burn "${@:2}" "$DRIVE" "$DATA/photos.img" 2>&1)" \
		"100% of [0-9.]+ MiB written.*100% of [0-9.]+ MiB read back"
	expect_silent drive violations restart
	holds_photos
}

masters_by_track_at_once() {
	drive "insert cd-r 2048"
	expect_match "$(mkfs.udf_rs -m cd --from "$DATA/photos" "$DRIVE" 2>&1)" "copied.*read back"
	expect_eq "$(drive violations "get packet-tracks" restart)" 0
	holds_photos
	c_driver_agrees "$DRIVE"
}

refuses_before_it_erases() {
	new_disc cd-rw 1024
	drive clear
	expect_error "too small" udfctl burn --force "$DRIVE" "$DATA/photos.img"
	expect_error "not an optical drive" udfctl burn "$DATA/photos.img" "$DRIVE"
	expect_error "a drive is no image" udfctl burn --force "$DRIVE" "$DRIVE"
	expect_error "not an optical drive" mkfs.udf_rs --quick volume.img 1000
	mount_rw "$DRIVE"
	expect_error "mounted or in use" udfctl burn --force "$DRIVE" "$DATA/photos.img"
	umount /mnt
	expect_eq "$(drive "get writes")" 0
}

# The source opens, and fails in its middle.
reads_the_source_first() {
	local sectors
	truncate -s 8M source.img
	mkdir folder source
	cp "$DATA/photos.img" folder
	mkfs.udf_rs -q --from folder source.img
	attach source.img
	sectors=$(blockdev --getsz "$LOOP")
	printf '%s\n' "0 3000 linear $LOOP 0" "3000 8 error" \
		"3008 $((sectors - 3008)) linear $LOOP 3008" | dmsetup create flawed
	mount -t udf_rs -o ro /dev/dm-0 source
	drive "insert dvd+r 8192"
	expect_error "Input/output error" udfctl burn "$DRIVE" source/photos.img
	expect_error "Input/output error" mkfs.udf_rs --from source "$DRIVE"
	expect_eq "$(drive "get writes")" 0
}

finds_a_bad_recording() {
	drive "insert dvd+r 2048" "silent 700"
	expect_error "verification failed" udfctl burn "$DRIVE" "$DATA/photos.img"
}

formats_in_background() {
	new_disc dvd+rw "$DVD"
	expect_match "$(udfctl disc "$DRIVE")" "format: suspended"
	mount_rw "$DRIVE"
	copy_photos
	sync -f /mnt
	expect_match "$(udfctl disc "$DRIVE")" "format: going on"
	umount /mnt
	sg_start --eject /dev/sg0
	sg_start --load /dev/sg0
	(($(drive "get highest-while-formatting") < 20000)) || fail "the far end was written"
	fsck.udf_rs -n "$DRIVE"
	c_driver_agrees "$DRIVE"

	mount_rw "$DRIVE"
	change_photos
	sync -f /mnt
	drive "idle $DVD"
	echo last >/mnt/last
	umount /mnt
	# Only the anchors at the end are left to mount it by.
	expect_silent drive violations "unreadable 256" restart
	mount -t udf_rs -o ro "$DRIVE" /mnt
	photos_are_changed
}

grows_a_quick_format() {
	new_disc dvd-rw "$DVD" --quick
	mount_rw "$DRIVE"
	(($(stat -f -c %a /mnt) > DVD - 5000)) || fail "the volume does not span the disc"
	head -c 10000000 "$DATA/filler" >/mnt/filler
	umount /mnt
	expect_eq "$(drive violations "get formatted" restart)" 36864
	mount -t udf_rs -o ro "$DRIVE" /mnt
	is_filled 9999999
	fsck.udf_rs -n "$DRIVE"
}

has_spares() {
	new_disc bd-r 8192 --spares
	drive "bad 600"
	record_and_change_photos
	expect_silent drive violations restart
	mount -t udf_rs -o ro "$DRIVE" /mnt
	photos_are_changed
}

has_one_session() {
	new_disc dvd-r-dl
	record_and_change_photos
	expect_error "give --finalise" udfctl close "$DRIVE"
	udfctl close --finalise "$DRIVE"
	expect_silent drive violations restart
	mount -t udf_rs -o ro "$DRIVE" /mnt
	photos_are_changed
}

has_reserved_track() {
	drive "insert dvd-r 16384" "burn reserved.img" "reserve 320"
	record_and_change_photos
	udfctl close --finalise "$DRIVE"
	expect_silent drive violations restart
	c_driver_agrees "$DRIVE"
}

# is_tried KIND LAST_OWN_STEP
is_tried() {
	drive "insert $1 32768"
	udfctl try-drive "$DRIVE"
	expect_match "$(<udf_rs-drive-report.txt)" \
		"drive: udf_rs  Strict drive.*step: $2.passed.*result: passed"
	expect_silent drive violations
	expect_error "File exists" udfctl try-drive --force "$DRIVE"
}

reports_a_failure() {
	drive "insert dvd+r 32768" "bad 5000"
	expect_error "cannot add files through a mount" udfctl try-drive "$DRIVE" report
	expect_match "$(<report)" "log: .*cannot be written there.*result: FAILED"
	new_disc dvd+rw
	expect_error "give --force" udfctl try-drive "$DRIVE" other
	[[ ! -e other ]]
}

guest() {
	# One for each way of recording. The host tests do the same to every kind.
	check "a CD-RW is burnt" burns cd-rw --speed 4
	check "a DVD-RW is burnt after a quick format" burns dvd-rw --quick
	check "a DVD+R DL is burnt" burns dvd+r-dl
	check "a DVD+RW is burnt" burns dvd+rw
	check "a BD-R with spares is burnt" burns bd-r --spares
	check "a CD-R is mastered by track-at-once" masters_by_track_at_once
	check "a refusal leaves the disc untouched" refuses_before_it_erases
	check "a source that cannot be read leaves the disc blank" reads_the_source_first
	check "reading back finds a bad recording" finds_a_bad_recording
	check "a DVD+RW is used while it is formatted in the background" formats_in_background
	check "a quick format of a DVD-RW grows" grows_a_quick_format
	check "a BD-R with spares outlasts a bad cluster" has_spares
	check "a DVD-R DL is closed only by finalising it" has_one_session
	check "a disc with a reserved first track is added to and closed" has_reserved_track
	check "a drive is tried with a CD-R" is_tried cd-r "add files in a new session"
	check "a drive is tried with a DVD+RW" is_tried dvd+rw "add files through another mount"
	check "the report of a trial tells what failed" reports_a_failure
}

run_phase "$@"
