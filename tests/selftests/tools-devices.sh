#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The tools on block devices and beside the driver.
# needs: disks=16M,16M:4096 timeout=900
. "$(dirname "$0")/lib.sh"

# sector_of IMAGE TEXT: the 512-byte sector in which TEXT is first found.
sector_of() {
	echo $(($(grep -abom1 "$2" "$1" | sed -n '1s/:.*//p') / 512))
}

# wipe IMAGE SECTOR
wipe() {
	dd if=/dev/zero of="$1" seek="$2" count=1 conv=notrunc status=none
}

prepare() {
	mkdir -p src/folder
	seq 50000 >src/long
	echo doomed >src/folder/victim
	echo safe >src/folder/neighbour
	mkfs.udf_rs --quiet --from src sound.img 2000
	sector_of sound.img '^25000$' >middle

	cp sound.img dangling.img
	wipe dangling.img "$(sector_of dangling.img doomed)"
	mkfs.udf_rs --quiet -r 1.50 old.img 2000
	seq 40000 >stream
}

refuses_what_is_mounted() {
	local target
	cp "$DATA/sound.img" image
	mkfs.udf_rs --force --quiet --from "$DATA/src" "$DEV"
	mkdir /tmp/second
	mount -t udf_rs -o ro,loop image /tmp/second
	mount -t udf_rs "$DEV" /mnt
	for target in "$DEV" image; do
		expect_error 'mounted or in use' mkfs.udf_rs --force "$target"
		expect_error 'mounted or in use' udfctl uuid "$target" random
	done
	expect_error 'mounted read-only' udfctl label image new
	cmp "$DATA/src/long" /mnt/long
	cmp "$DATA/sound.img" image
	umount /tmp/second /mnt

	cp "$DATA/dangling.img" "$DEV"
	mount -t udf_rs -o ro "$DEV" /mnt
	expect_error 'mounted or in use' fsck.udf_rs -y "$DEV"
	expect_error 'it is mounted' fsck.udf_rs -n "$DEV"
}

refuses_what_does_not_fit() {
	expect_error 'has only 32768 blocks' mkfs.udf_rs --force "$DEV" 40000
	expect_error 'smaller than the device' mkfs.udf_rs --force -b 512 "${DISKS##* }"
	expect_error 'no such device' mkfs.udf_rs --from "$DATA/src" /dev/absent
}

a_dead_name_becomes_removable() {
	cp "$DATA/dangling.img" image
	mount_image image
	expect_error 'victim.*Structure needs cleaning' rm -r /mnt/folder/victim
	umount /mnt
	expect_error '/folder/victim.*repaired' fsck.udf_rs -y image
	mount_image image
	expect_eq "$(</mnt/folder/neighbour)" safe
	rm -r /mnt/folder
	umount /mnt
	fsck.udf_rs -n image
}

extracts_round_bad_sectors() {
	local bad
	bad=$(<"$DATA/middle")
	attach "$DATA/sound.img"
	dmsetup create --noudevsync bad <<-EOF
		0 $bad linear $LOOP 0
		$bad 1 error
		$((bad + 1)) $((1999 - bad)) linear $LOOP $((bad + 1))
	EOF
	dmsetup mknodes
	expect_error '/long: 1 blocks cannot be read' udfctl extract /dev/mapper/bad out
	diff -r "$DATA/src/folder" out/folder
	[[ ! -e out/long ]]
	expect_eq "$(stat -c %s out/long.udfctl-partial)" "$(stat -c %s "$DATA/src/long")"
	(($(cmp -l "$DATA/src/long" out/long.udfctl-partial | wc -l) <= 512))
	udfctl extract "$LOOP" out
	diff -r "$DATA/src" out
}

keeps_device_nodes() {
	mkdir src
	mknod src/disk b 8 17
	mknod src/terminal c 136 70000
	chown 12:34 src/disk
	mkfs.udf_rs --quiet --bridge --from src image
	expect_error 'only with --preserve' udfctl extract image plain
	udfctl extract --preserve image udf
	udfctl extract --preserve --format iso9660 image iso
	mount_image image ro
	for folder in /mnt udf iso; do
		expect_eq "$(stat -c '%A %Hr:%Lr %u:%g' "$folder"/*)" "$(stat -c '%A %Hr:%Lr %u:%g' src/*)"
	done
}

needs_no_root() {
	local home=/tmp/unprivileged
	install -d -o 1000 "$home"
	cp -r "$DATA/src" "$home"
	cd "$home"
	setpriv --reuid 1000 --regid 1000 --clear-groups bash -ec '
		mkfs.udf_rs --from src image
		udfctl label image mine
		fsck.udf_rs -y image
		udfctl extract image out'
	diff -r src out
}

streams_of_any_size() {
	mkfs.udf_rs --quiet image 8000
	mount_image image
	touch /mnt/file
	udfctl stream put /mnt/file long <"$DATA/stream"
	udfctl stream put /mnt/file short <"$DATA/stream"
	udfctl stream put /mnt/file short <<<brief
	head -c 65536 "$DATA/stream" | tee window | udfctl stream put /mnt window
	umount /mnt
	fsck.udf_rs -n image
	udfctl extract --streams image out
	cmp "$DATA/stream" out/file:long

	mount_image image
	udfctl stream get /mnt/file long | cmp - "$DATA/stream"
	udfctl stream get /mnt window | cmp - window
	expect_eq "$(getfattr --only-values -n user.short /mnt/file)" brief
	udfctl stream remove /mnt/file long
	expect_eq "$(udfctl stream list /mnt/file)" short
	expect_error 'no such stream' udfctl stream get /mnt/file long
	expect_error 'not on a UDF volume' udfctl stream put image name
	umount /mnt
	mount_image "$DATA/old.img"
	expect_error 'UDF 2.00 or later' udfctl stream put /mnt name
}

# A smaller disk is refused, since a larger block size would use all of it.
uses_the_start_of_a_huge_disk() {
	dmsetup --noudevsync create huge --table "0 $((17 << 31)) zero"
	dmsetup --noudevsync create large --table "0 $((15 << 31)) zero"
	mkfs.udf_rs --no-write /dev/dm-0 >summary 2>warnings
	grep -x blocks=4294901760 summary
	expect_match "$(<warnings)" 'only its first 2.0 TiB.*--blocksize 4096'
	mkfs.udf_rs --no-write --blocksize 4096 /dev/dm-0 2>&1 | grep 'only its first 16.0 TiB are used.*' |
		grep -v blocksize
	mkfs.udf_rs --no-write /dev/dm-0 8192 >summary 2>warnings
	expect_silent cat warnings
	expect_error 'blocksize 4096 uses all of it' mkfs.udf_rs --no-write /dev/dm-1
}

guest() {
	check "what is mounted is refused" refuses_what_is_mounted
	check "what does not fit the device is refused" refuses_what_does_not_fit
	check "a disk over 16 TiB is used in part" uses_the_start_of_a_huge_disk
	check "a dead name becomes removable" a_dead_name_becomes_removable
	check "extract gets round bad sectors" extracts_round_bad_sectors
	check "device nodes are kept" keeps_device_nodes
	check "an image needs no root" needs_no_root
	check "streams of any size" streams_of_any_size
}

run_phase "$@"
