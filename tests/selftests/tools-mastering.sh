#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checksums beside the drivers that write, and what isofs makes of plain ISO 9660.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/how-tos.sh"

WRITTEN=(over direct mapped restored appended cut punched small)
KEPT=(read renamed tagged)

prepare() {
	local name

	extract_how_tos "$CHECKOUT"
	mkdir -p src photos/{cache,2019} "deep/$(seq -s / 20)"
	for name in "${WRITTEN[@]}" "${KEPT[@]}"; do
		seq -f "$name %g" 3000 >"src/$name"
	done
	echo small >src/small
	touch -d 2020-01-01 src/*
	mkfs.udf_rs -q --from src udf_rs.img 4000
	cp udf_rs.img udf.img
	mkfs.udf_rs -q --secure --from src secure.img 8000
	head -c 32 /dev/urandom >key

	for name in cache/thumbnail 2019/lake.jpg 2019/lake.jpg~ diary.txt; do
		seq -f "$name %g" 3000 >"photos/$name"
	done
	echo notes >notes.txt
	how_to choose-files
	how_to list-files
	gunzip jpegs.iso.gz

	echo leaf >"deep/$(seq -s / 20)/A leaf"
	ln -s 1/2 deep/link
	mkfs.udf_rs -q --iso-only --from deep deep.iso
}

# damage IMAGE TEXT: zeroes the 4 KiB from the line TEXT on.
damage() {
	local at
	at=$(grep -abo -m1 "$2\$" "$1")
	dd if=/dev/zero of="$1" bs=4K count=1 seek="${at%%:*}" oflag=seek_bytes conv=notrunc status=none
}

write_files() {
	FS=$1 mount_image "$DATA/$1.img" strictatime
	cd /mnt
	printf x | dd of=over conv=notrunc status=none
	dd if=/dev/zero of=direct bs=4K count=1 oflag=direct conv=notrunc status=none
	fio --name=mapped --filename=mapped --ioengine=mmap --rw=write --size=4k --output=/dev/null
	printf x | tee -a appended 1<>restored
	printf x 1<>small
	truncate -s 100 cut
	fallocate --punch-hole --length 8K punched || printf x >punched
	touch -d 2020-01-01 restored small cut punched
	cat read >/dev/null
	mv renamed moved
	chmod 600 moved
	[[ $1 == udf ]] || setfattr -n trusted.tag -v value tagged
	echo new >new
	cd /
	umount /mnt
}

no_false_alarm() {
	local image=$DATA/$1.img

	expect_match "$(udfctl verify "$image")" "${#KEPT[@]} verified, $((${#WRITTEN[@]} + 1)) have no checksum, 0 faults"
	damage "$image" 'read 1'
	expect_error $'(^|\n)wrong: /read: .* 1 fault' udfctl verify "$image"
}

make_private() {
	mount_image "$DATA/secure.img"
	udfctl key new --key-file "$DATA/key"
	udfctl protect /mnt/over
	umount /mnt
}

# One checksum is gone from the whole image, and the file is still read with its key.
private_has_no_checksum() {
	local others=$((${#WRITTEN[@]} + ${#KEPT[@]} - 1))

	expect_eq "$(grep -ao 'udf_rs checksum' "$DATA/secure.img" | wc -l)" "$others"
	expect_match "$(udfctl verify --key-file "$DATA/key" --against "$DATA/src" "$DATA/secure.img")" \
		"$others verified, 1 has no checksum"
	expect_error 'unreadable: /over: .*key' udfctl verify "$DATA/secure.img"
}

# The second run must not be served from the cache that the first has filled.
check_an_archive() {
	cp -r "$DATA/photos" .
	truncate -s 2M disk
	attach disk
	export DEV=$LOOP
	how_to make-an-archive
	exec 3<"$DEV"
	how_to check-an-archive
	damage disk '2019/lake.jpg 1'
	expect_error 'wrong: /2019/lake.jpg: ' how_to check-an-archive
}

bad_sector() {
	local at
	mkfs.udf_rs -q --from "$DATA/photos" disk 4000
	at=$(grep -abo -m1 'diary.txt 1$' disk)
	at=$((${at%%:*} / 512 + 16))
	attach disk
	dmsetup create bad <<-END
		0 $at linear $LOOP 0
		$at 1 error
		$((at + 1)) $((3999 - at)) linear $LOOP $((at + 1))
	END
	dmsetup mknodes
	expect_error '^unreadable: /diary.txt: .*3 verified' udfctl verify /dev/mapper/bad
}

chosen_files() {
	FS=iso9660 mount_image "$DATA/photos.iso" ro
	expect_eq "$(find /mnt -type f -printf '%P %m\n' | sort | xargs)" \
		"2019/lake.jpg 444 README.TXT 444 diary.txt 444"
	umount /mnt
	FS=iso9660 mount_image "$DATA/jpegs.iso" ro
	expect_eq "$(find /mnt -type f)" /mnt/2019/lake.jpg
}

reads_plain_iso() {
	FS=$1 mount_image "$DATA/deep.iso" ro
	diff -r --no-dereference "$DATA/deep" /mnt
}

guest() {
	check "udf_rs writes to mastered files" write_files udf_rs
	check "the C driver writes to mastered files" write_files udf
	check "a mastered file becomes private" make_private
	check "check an archive" check_an_archive
	check "a bad sector is named by its file" bad_sector
	check "choose what goes on a disc" chosen_files
	check "isofs reads plain ISO 9660" reads_plain_iso iso9660
	check "udf_rs reads plain ISO 9660" reads_plain_iso udf_rs
}

verify() {
	check "udf_rs's writes raise no alarm, and damage does" no_false_alarm udf_rs
	check "the C driver's writes raise no alarm, and damage does" no_false_alarm udf
	check "a private file leaves no checksum behind" private_has_no_checksum
}

run_phase "$@"
