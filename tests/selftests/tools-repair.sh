#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A repair never makes things worse: on a failing device, when it is cut off, or on the wrong one.
. "$(dirname "$0")/lib.sh"

# sector_of IMAGE TEXT: the 512-byte sector in which TEXT is first found.
sector_of() {
	echo $(($(grep -abom1 "$2" "$1" | sed -n '1s/:.*//p') / 512))
}

# wipe_root IMAGE
wipe_root() {
	local start root
	start=$(udfinfo "$1" | sed -n 's/^start=\([0-9]*\),.*type=PSPACE$/\1/p')
	# The root's block is at byte 404 of the file set descriptor, whose domain is at byte 417.
	root=$(grep -abo 'OSTA UDF Compliant' "$1" | awk -F: '$1 % 512 == 418 { print $1 - 14; exit }')
	root=$(od -An -tu4 -j"$root" -N4 "$1")
	dd if=/dev/zero of="$1" seek=$((start + root)) count=1 conv=notrunc status=none
}

prepare() {
	local number
	mkdir src
	for number in {1..8}; do
		seq "$number" 3000 >"src/$number"
	done
	echo embedded >src/small
	mkfs.udf_rs --quiet --from src sound.img 2000
	sector_of sound.img embedded >entry
	cp sound.img rootless.img
	wipe_root rootless.img

	mkfs.udf_rs --quiet ext4.img 8192
	wipefs --all --quiet ext4.img
	mkfs.ext4 -q -F -E nodiscard -d src ext4.img
}

# expect_all FOLDER: it has the content of every file, under any name.
expect_all() {
	local found wanted
	found=$(find "$1" -type f -exec md5sum {} + | cut -c-32 | sort)
	wanted=$(md5sum "$DATA"/src/* | cut -c-32 | sort)
	expect_eq "$found" "$wanted"
}

# expect_status STATUS REGEX COMMAND...
expect_status() {
	local output status=0
	output=$("${@:3}" 2>&1) || status=$?
	expect_match "$output" "$2"
	expect_eq "$status" "$1" "${*:3}"
}

# attach_dust SECTOR: ./image becomes /dev/mapper/dust, on which SECTOR cannot be read.
attach_dust() {
	need_dust
	attach image
	dmsetup create --noudevsync dust --table "0 2000 dust $LOOP 0 512"
	dmsetup mknodes
	dmsetup message dust 0 addbadblock "$1"
	dmsetup message dust 0 enable
}

stops_at_a_read_error() {
	cp "$DATA/sound.img" image
	attach_dust "$(<"$DATA/entry")"
	expect_status 8 'copy the device.*I/O error' fsck.udf_rs -y /dev/mapper/dust
	expect_status 4 'cannot be read' fsck.udf_rs -n --ignore-read-errors /dev/mapper/dust
	cmp image "$DATA/sound.img"
	dmsetup message dust 0 disable
	fsck.udf_rs -y /dev/mapper/dust
}

recovery_frees_nothing_at_a_read_error() {
	cp "$DATA/sound.img" open
	mount_image open
	# A deleted file that is in use keeps the volume open.
	exec 3>/mnt/new
	rm /mnt/new
	sync -f /mnt
	cp open image
	exec 3>&-
	umount /mnt
	expect_status 4 'was not closed' fsck.udf_rs -n image
	cp image before
	attach_dust "$(<"$DATA/entry")"
	expect_status 32 '' mount -w -t udf_rs /dev/mapper/dust /mnt
	expect_match "$(take_log)" 'udf_rs.*I/O error'
	cmp image before
	dmsetup message dust 0 disable
	mount -w -t udf_rs /dev/mapper/dust /mnt
	expect_all /mnt
	umount /mnt
	fsck.udf_rs -n /dev/mapper/dust
}

# The undo file fills its quota in mid-repair, and that kills fsck between two writes.
a_killed_repair_is_safe() {
	cp "$DATA/rootless.img" image
	attach image
	expect_status 153 '' prlimit --core=0 --fsize=3500 fsck.udf_rs -y -z undo "$LOOP"
	expect_status 32 '' mount -w -t udf_rs "$LOOP" /mnt
	expect_match "$(take_log)" 'a repair was not finished'
	mount -t udf_rs "$LOOP" /mnt
	expect_error 'Read-only' touch /mnt/file
	umount /mnt
	cp "$LOOP" killed

	fsck.udf_rs --undo undo "$LOOP"
	cmp "$LOOP" "$DATA/rootless.img"

	expect_status 1 repaired fsck.udf_rs -y killed
	mount_image killed
	touch /mnt/lost+found
	expect_all /mnt
	umount /mnt
	mount -t udf -o loop,ro killed /mnt
	expect_all /mnt
}

a_repair_without_space_is_safe() {
	cp "$DATA/sound.img" image
	# Unlike udf_rs, the C driver takes the last block.
	mount -t udf -o loop image /mnt
	expect_error 'No space' dd if=/dev/zero of=/mnt/filler bs=512
	umount /mnt
	wipe_root image
	expect_status 12 'no space left' fsck.udf_rs -y image
	mount_image image
	expect_error 'Read-only' touch /mnt/file
	umount /mnt
	udfctl extract image out
	rm out/lost+found/*filler
	expect_all out
}

undo_refuses_a_changed_volume() {
	cp "$DATA/rootless.img" image
	expect_status 1 repaired fsck.udf_rs -y -z undo image
	mount_image image
	echo later >/mnt/later
	expect_status 8 'mounted or in use' fsck.udf_rs --undo undo image
	umount /mnt
	cp image before
	expect_status 8 'has changed since' fsck.udf_rs --undo undo image
	cmp image before
}

refuses_ext4() {
	cp "$DATA/ext4.img" image
	attach image
	expect_status 8 'ext4 file system, not UDF' fsck.udf_rs -y "$LOOP"
	cmp "$LOOP" "$DATA/ext4.img"
}

guest() {
	check "fsck stops at a read error" stops_at_a_read_error
	check "recovery frees nothing at a read error" recovery_frees_nothing_at_a_read_error
	check "a killed repair is read-only, and can be undone or finished" a_killed_repair_is_safe
	check "a repair that runs out of space loses nothing" a_repair_without_space_is_safe
	check "undo refuses a volume that has changed" undo_refuses_a_changed_volume
	check "a newer ext4 is refused" refuses_ext4
}

run_phase "$@"
