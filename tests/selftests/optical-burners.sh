#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Programs that have met hardware record in the strict drive, and udf_rs mounts what they recorded.
# needs: memory=512 timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"

SECTORS=16384

prepare() {
	make_content
	mkfs.udf_rs -q -m bd --from photos photos.img
	echo second >second
}

companion() {
	exec drive-emulator serve 512
}

# insert KIND [SECTORS]: some of the programs take the news of another disc for an error.
insert() {
	drive "insert $1 ${2:-$SECTORS}"
	udfctl disc "$DRIVE"
}

# The drive has refused nothing, and gives up the disc.
reload() {
	expect_silent drive violations
	sg_start --eject /dev/sg0
	sg_start --load /dev/sg0
}

has_photos() {
	reload
	holds_photos
}

takes_files() {
	mount_rw "$DRIVE"
	cp "$DATA/photos/2024/trip/large" /mnt/added
	umount /mnt
	reload
	mount -t udf_rs -o ro "$DRIVE" /mnt
	cmp "$DATA/photos/2024/trip/large" /mnt/added
	umount /mnt
	fsck.udf_rs -n "$DRIVE"
}

# with_growisofs KIND SECTORS [OPTION...]
with_growisofs() {
	insert "$1" "$2"
	growisofs "${@:3}" -Z "$DRIVE=$DATA/photos.img"
	has_photos
}

# with_xorriso KIND [OPTION...]
with_xorriso() {
	insert "$1"
	xorriso -as cdrecord dev="$DRIVE" "${@:2}" "$DATA/photos.img"
	has_photos
}

xorriso_adds_a_session() {
	insert "$1" 32768
	xorriso -outdev "$DRIVE" -map "$DATA/photos" /
	xorriso -dev "$DRIVE" -map "$DATA/second" /second
	has_photos
	mount -t udf_rs -o ro "$DRIVE" /mnt
	expect_eq "$(</mnt/second)" second
}

# with_format KIND [OPTION...]: dvd+rw-format exits with 0 whatever happens.
with_format() {
	local output
	insert "$1"
	output=$(dvd+rw-format "${@:2}" "$DRIVE" 2>&1)
	expect_match "$output" '\* formatting'
	[[ $output != *':-'[[\(]* ]] || fail "$output"
	mkfs.udf_rs -q "$DRIVE"
	takes_files
}

grows_quick_format() {
	insert dvd-rw
	dvd+rw-format -force "$DRIVE"
	growisofs -Z "$DRIVE=$DATA/photos.img"
	has_photos
	expect_match "$(udfctl disc "$DRIVE")" "sectors: $SECTORS.format: quick"
	expect_error "holds data" mkfs.udf_rs "$DRIVE"
	expect_match "$(mkfs.udf_rs --force "$DRIVE")" "blocks=$SECTORS"
	takes_files
}

blanks_minimally() {
	insert dvd-rw
	mkfs.udf_rs -q "$DRIVE"
	dvd+rw-format -blank "$DRIVE"
	expect_match "$(udfctl disc "$DRIVE")" "state: blank"
	xorriso -as cdrecord dev="$DRIVE" "$DATA/photos.img"
	has_photos
}

# Its manual has the remedy for drives that refuse its page, as this one does.
with_cdrwtool() {
	insert cd-rw
	expect_error "sense 05.26.00" cdrwtool -d "$DRIVE" -q
	xorriso -as cdrecord dev="$DRIVE" "$DATA/photos.img"
	cdrwtool -d "$DRIVE" -q
	reload
	takes_files
}

guest() {
	local kind
	for kind in dvd-r dvd-rw dvd-ram dvd+r dvd+rw bd-r bd-re; do
		check "growisofs records a $kind" with_growisofs "$kind" "$SECTORS" -speed=4
	done
	check "growisofs records a dvd-r-dl" with_growisofs dvd-r-dl 2048
	check "growisofs records a dvd+r-dl" with_growisofs dvd+r-dl 2048 -dvd-compat
	for kind in cd-r cd-rw dvd-r dvd-r-dl dvd-rw dvd-ram dvd+r dvd+r-dl dvd+rw bd-r bd-re; do
		check "xorriso records a $kind" with_xorriso "$kind"
	done
	for kind in cd-r dvd-r dvd+r; do
		check "xorriso adds a session to a $kind" xorriso_adds_a_session "$kind"
	done
	check "dvd+rw-format formats a dvd+rw" with_format dvd+rw
	check "dvd+rw-format formats a dvd-rw" with_format dvd-rw -force=full
	# Linux refuses its quick form of this, whose command is too short.
	check "dvd+rw-format formats a dvd-ram" with_format dvd-ram -force=full
	check "dvd+rw-format formats a bd-re" with_format bd-re
	check "dvd+rw-format and growisofs leave a dvd-rw partly formatted" grows_quick_format
	check "xorriso records a dvd-rw that dvd+rw-format has blanked" blanks_minimally
	check "cdrwtool formats a cd-rw" with_cdrwtool
}

run_phase "$@"
