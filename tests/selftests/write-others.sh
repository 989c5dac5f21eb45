#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Other implementations read what udf_rs writes, and write beside it.
# needs: disks=source.img,large.img timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

REVISIONS=(1.02 2.01 2.50)
OUTSIDE=(udf-hdd-win7 udf-hdd-macosx-2.60-4096)

prepare() {
	local size mib

	mkdir -p tree/{a/b/c,empty,many}
	for size in 0 1 200 511 512 513 2048 5000 300000; do
		head -c "$size" /dev/urandom >"tree/a/b/$size"
	done
	for name in {1..400}; do
		echo "$name" >"tree/many/a name that is rather long, number $name"
	done
	echo text >'tree/Grüße 日本語'
	tar -C tree -cf tree.tar .

	# Just over the largest extent, with data on both sides of where it ends.
	truncate -s 1040M source.img
	for mib in 0 500 1022 1036; do
		dd if=/dev/urandom of=source.img bs=1M seek="$mib" count=4 conv=notrunc status=none
	done
	format large.img 2.01 1200M
	for name in "${OUTSIDE[@]}"; do
		unpack_images "$name"
	done
}

unpack_tree() {
	mkdir "$1"
	tar -C "$1" -xf "$DATA/tree.tar"
}

# The attribute, and the deleted name, must not confuse the others.
write_tree() {
	fresh "$1" 8M
	unpack_tree tree
	setfattr -n trusted.note -v note tree/a/b/5000
	touch tree/many/deleted && rm tree/many/deleted
	finish
	cp "$IMAGE" "$DATA/$1.img"

	mount -t udf_rs "$LOOP" /mnt
	cd /mnt || return
	ln -s a/b/1 tree/link
	ln tree/a/b/513 tree/twin
	mknod tree/device c 4 5
	truncate -s 1M tree/sparse
	fallocate -l 64K tree/sparse
	for index in {0..80}; do
		echo "$index"
	done | dd of=tree/sparse bs=2 seek=90000 conv=notrunc status=none
	finish
	cd /tmp || return
	DUMP_FIELDS=(-blocks)
	same_as_c_driver "$IMAGE"
}

# turn TYPE NUMBER: checks what the last turn left, and changes it.
turn() {
	mount -t "$1" "$LOOP" /mnt
	cd /mnt || return
	if (($2 > 1)); then
		fsprobe dump /mnt -blocks -atime -ctime >/tmp/found
		same_files /tmp/left /tmp/found
		# This comes first: when the C driver moves a small file out of its entry into a
		# block that it has just freed, the block's old buffer overwrites the data.
		seq 900 >>"turn$(($2 - 1))"/a/b/200
		rm -r "turn$(($2 - 1))"/many/*[1-7] "turn$(($2 - 1))"/a/b/300000
		mv "turn$(($2 - 1))"/a "moved$2"
		truncate -s 3000 "moved$2/b/5000"
	fi
	unpack_tree "turn$2"
	seq 5000 >>log
	fsprobe dump /mnt -blocks -atime -ctime >/tmp/left
	finish
}

take_turns() {
	format "$IMAGE" "$1" 8M
	attach "$IMAGE"
	turn udf_rs 1
	turn udf 2
	turn udf_rs 3
	turn udf 4
}

# add_to NAME: what the volume held is unchanged, for udf_rs and for the C driver.
add_to() {
	need_images
	cp "$DATA/$1.img" "$IMAGE"
	DUMP_FIELDS=(-blocks -atime)
	dump_image "$IMAGE" >own
	udfinfo "$IMAGE" | grep -E '^(udf.*rev|label|uuid)=' >revisions

	mount_image "$IMAGE" rw
	unpack_tree /mnt/tree
	umount /mnt
	fsck.udf_rs -n "$IMAGE"
	same_as_c_driver "$IMAGE"
	# The first line is the root's, which has changed. Only its name is compared.
	expect_eq "$(sed '1s/\s.*//; \|^./tree|d' ours)" "$(sed '1s/\s.*//' own)"
	expect_eq "$(udfinfo "$IMAGE" | grep -E '^(udf.*rev|label|uuid)=')" "$(<revisions)"
	cp "$IMAGE" "$DATA/$1.img"
}

past_the_largest_extent() {
	local devices

	read -ra devices <<<"$DISKS"
	mount -t udf_rs "${devices[1]}" /mnt
	dd if="${devices[0]}" of=/mnt/large bs=16M iflag=direct oflag=direct status=none
	umount /mnt
	for type in udf_rs udf; do
		mount -t "$type" -o ro "${devices[1]}" /mnt
		cmp -i 1020M "${devices[0]}" /mnt/large
		umount /mnt
	done
}

guest() {
	for revision in "${REVISIONS[@]}"; do
		check "$revision: the C driver reads what udf_rs wrote" write_tree "$revision"
	done
	check "1.02: the two drivers take turns" take_turns 1.02
	check "2.01: the two drivers take turns" take_turns 2.01
	for name in "${OUTSIDE[@]}"; do
		check "add files to $name" add_to "$name"
	done
	check "write a file past the largest extent" past_the_largest_extent
}

seven_zip_reads() {
	LC_ALL=C.UTF-8 7zz x -tudf "$DATA/$1.img" tree
	diff -r "$DATA/tree" tree
}

udfclient_reads() {
	local volume

	volume=$(udfclient -b "$2" "$DATA/$1.img" <<<$'ls\nquit' | sed -n 's/^drw.*[0-9]  //p')
	udfclient -b "$2" "$DATA/$1.img" <<<"cd \"${volume%%$'\n'*}\""$'\nget tree\nquit' >/dev/null
	# udfclient shows only ASCII.
	mv tree/Gr* 'tree/Grüße 日本語'
	diff -r "$DATA/tree" tree
}

with_images() {
	need_images
	"$@"
}

large_file_is_right() {
	fsck.udf_rs -n "$DATA/large.img"
	7zz x -tudf -so "$DATA/large.img" large | cmp - "$DATA/source.img"
}

verify() {
	for revision in "${REVISIONS[@]}"; do
		check "$revision: 7-Zip reads it" seven_zip_reads "$revision"
		check "$revision: udfclient reads it" udfclient_reads "$revision" "${LAYOUTS[$revision]//*-b /}"
	done
	check "7-Zip reads the Windows volume" with_images seven_zip_reads "${OUTSIDE[0]}"
	# 7-Zip cannot open this one even as macOS left it.
	check "udfclient reads the macOS volume" with_images udfclient_reads "${OUTSIDE[1]}" 4096
	check "7-Zip reads the large file" large_file_is_right
}

run_phase "$@"
