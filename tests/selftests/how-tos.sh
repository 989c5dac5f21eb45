#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The commands that the manual's how-tos give. tests/release/installed.sh runs those for modprobe.
# needs: memory=512 disks=16M,16M:4096
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/how-tos.sh"
. "$(dirname "$0")/common/optical.sh"

prepare() {
	local sector

	extract_how_tos "$CHECKOUT"
	mkdir -p src/folder film/BDMV/STREAM monday tuesday
	seq 50000 | tee film/BDMV/STREAM/00000.m2ts monday/first >src/long
	echo index >film/BDMV/index.bdmv
	echo small | tee tuesday/second >src/folder/small
	mkfs.udf_rs --quiet --from src damaged.img 2000
	for sector in 256 1743 1999; do
		dd if=/dev/zero of=damaged.img seek="$sector" count=1 conv=notrunc status=none
	done
	mkudffs --new-file theirs.img 4000
}

companion() {
	exec drive-emulator serve 512
}

share_a_drive() {
	local disk sector=512 DEV
	for disk in $DISKS; do
		export DEV=$disk
		how_to share-a-drive
		expect_match "$(udfctl info "$DEV")" "label=Shared.*revision=2.01.*blocksize=$sector"
		# One partition of type 7, from sector 0 over the whole disk.
		expect_match "$(od -An -tu1 -j450 -N1 "$DEV")" '^ *7$'
		expect_match "$(od -An -tu4 -j454 -N8 "$DEV")" "^ *0 *$(((16 << 20) / sector))$"
		echo hello >/mnt/file
		umount /mnt
		mount -t udf "$DEV" /mnt
		expect_eq "$(</mnt/file)" hello
		umount /mnt
		fsck.udf_rs -n "$DEV"
		sector=4096
	done
}

share_in_fstab() {
	local DEV=${DISKS%% *}
	export DEV
	how_to share-a-drive
	echo theirs >/mnt/file
	umount /mnt
	: >/etc/fstab
	how_to share-in-fstab
	mount /media/shared
	expect_match "$(findmnt -no OPTIONS /media/shared)" nosuid.*windows_names
	setpriv --reuid 1000 --regid 1000 --clear-groups sh -ec 'cd /media/shared; echo mine >>file; mkdir new'
	expect_eq "$(stat -c %u:%g /media/shared/file)" 1000:1000
	umount /media/shared
	fsck.udf_rs -n "$DEV"
}

master_a_blu_ray() {
	cp -r "$DATA/film" .
	how_to master-a-blu-ray
	expect_match "$(udfctl info film.iso)" 'label=MY_FILM.*revision=2.50.*duplicated=yes'
	FS=udf mount_image film.iso ro 2048
	diff -r film /mnt
}

rescue_a_volume() {
	cp "$DATA/damaged.img" disk
	attach disk
	expect_error "$INVALID_MOUNT" mount -t udf_rs "$LOOP" /mnt
	expect_match "$(take_log)" 'damaged anchor'
	DEV=$LOOP how_to rescue-a-volume
	diff -r "$DATA/src" rescued
	diff -r "$DATA/src" /mnt
}

undo_a_repair() {
	cp "$DATA/damaged.img" disk
	attach disk
	DEV=$LOOP how_to repair-with-undo
	mount -t udf_rs -o ro "$LOOP" /mnt
	diff -r "$DATA/src" /mnt
	umount /mnt
	DEV=$LOOP how_to undo-a-repair
	cmp "$DATA/damaged.img" "$LOOP"
}

# ddrescue leaves zeros for what it cannot read, and that is the damage that this image has.
rescue_a_copy() {
	cp "$DATA/damaged.img" copy.img
	printf '%s\n' '0 + 1' "0 $(stat -c %s copy.img) +" >copy.map
	how_to rescue-a-copy
	expect_silent cat damaged.txt
	diff -r "$DATA/src" rescued
	diff -r "$DATA/src" /mnt
}

# The disc leaves the drive between the steps.
record_over_days() {
	local step

	cp -r "$DATA"/{monday,tuesday} .
	drive "insert dvd+r 8192"
	for step in record-first-day record-next-day record-last-day; do
		DEV=$DRIVE how_to "$step"
		expect_silent drive violations restart
	done
	expect_match "$(udfctl disc "$DRIVE")" finalised
	mount -t udf -o ro "$DRIVE" /mnt
	diff -r monday /mnt/monday
	diff -r tuesday /mnt/tuesday
}

change_fstab() {
	cp "$DATA/theirs.img" udf
	printf '%s\n' "# udf and udf more" "$PWD/udf	/mnt  udf loop,uid=7,umask=027 0 0" "udf /udf ext4 ro" \
		" a /b udf" "c /d udf nofail,ro" |
		tee before >/etc/fstab
	mount /mnt
	echo content >/mnt/file
	umount /mnt
	how_to change-fstab
	expect_eq "$(</etc/fstab)" "$(sed '2s/ udf / udf_rs /; 2s/027/&,nofail/
		4s/$/_rs defaults,nofail/; 5s/udf/udf_rs/' before)"
	mount /mnt
	expect_eq "$(findmnt -no FSTYPE /mnt) $(stat -c '%u %a' /mnt/file) $(</mnt/file)" "udf_rs 7 640 content"
}

name_the_tools() {
	mkdir bin
	ln -s "$(command -v mkfs.udf_rs)" bin/mkfs-udf_rs
	ln -s "$(command -v fsck.udf_rs)" bin/fsck-udf_rs
	mount -t tmpfs none /usr/local/sbin
	BIN=$PWD/bin how_to name-the-tools
	truncate -s 4M disk
	PATH=/usr/local/sbin:/usr/sbin:/usr/bin
	mkfs -t udf_rs disk
	expect_match "$(fsck -t udf_rs -n "$PWD/disk") $(fsck.udf -n disk)" 'clean.*clean'
	umount /usr/local/sbin
}

guest() {
	check "name the tools that cargo installed" name_the_tools
	check "share a drive" share_a_drive
	check "mount it from fstab for a user" share_in_fstab
	check "master a Blu-ray" master_a_blu_ray
	check "record a disc over several days" record_over_days
	check "rescue a volume" rescue_a_volume
	check "undo a repair" undo_a_repair
	check "rescue the copy of a failing device" rescue_a_copy
	check "move an fstab line from the C driver" change_fstab
}

run_phase "$@"
