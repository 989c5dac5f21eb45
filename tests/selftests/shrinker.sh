#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Files that are in use lose their indexes to the shrinker, and work as before.
. "$(dirname "$0")/lib.sh"

NAMES=4000

prepare() {
	mkdir -p tree/names
	(cd tree/names && seq -f 'file-%07g.txt' 0 $((NAMES - 1)) | xargs touch)
	mkfs.udf_rs --quiet --from tree volume.img 65536
	genisoimage -quiet -rock -o disc.img tree
}

shrink() {
	echo 2 >/proc/sys/vm/drop_caches
}

# Reads from the loop device since it was attached.
requests() {
	local count
	read -r count _ <"/sys/block/${LOOP#/dev/}/stat"
	echo "$count"
}

# A name that is not there is answered by the index alone, if there is one.
directory_is_indexed_again() {
	local before
	attach "$1" "$2"
	mount -t "$FS" -o ro "$LOOP" /mnt
	exec 3</mnt/names
	fsbench stat /mnt/names "$NAMES"
	blockdev --flushbufs "$LOOP"
	before=$(requests)
	[[ ! -e /mnt/names/absent ]]
	expect_eq "$(requests)" "$before" "requests with the index"
	shrink
	before=$(requests)
	[[ ! -e /mnt/names/missing ]]
	(($(requests) > before)) || fail "the index was kept"
	fsbench stat /mnt/names "$NAMES"
}

changes_survive() {
	local before
	mount_image "$DATA/volume.img"
	fsbench scatter /mnt/file 1000 4096
	exec 3</mnt/names 4>>/mnt/file
	sync -f /mnt
	before=$(cksum </mnt/file)
	shrink
	echo more >&4
	mv /mnt/names/file-0000007.txt /mnt/names/moved
	shrink
	sync -f /mnt
	echo 3 >/proc/sys/vm/drop_caches
	expect_eq "$(head -c -5 /mnt/file | cksum)" "$before"
	expect_eq "$(tail -c 5 /mnt/file)" more
	[[ -e /mnt/names/moved && ! -e /mnt/names/file-0000007.txt ]]
}

guest() {
	check "a UDF directory is indexed again" directory_is_indexed_again "$DATA/volume.img" 512
	check "an ISO 9660 directory is indexed again" directory_is_indexed_again "$DATA/disc.img" 2048
	check "changes survive the shrinker" changes_survive
}

verify() {
	check "the volume is sound" fsck.udf_rs -n "$DATA/volume.img"
}

run_phase "$@"
