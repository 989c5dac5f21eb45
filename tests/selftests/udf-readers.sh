#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The libraries of players and archivers read mastered images, and Blu-rays that the driver wrote.
# needs: disks=bd-re.img:2048,bd-r-pow.img:2048
. "$(dirname "$0")/lib.sh"

# Each image that mkfs fills from the tree, with the readers that know its layout from other
# makers. Only the first three know a metadata partition, pycdlib needs ISO 9660 as well, and none
# knows a VAT or sparing.
declare -A MASTERED=(
	["--bridge"]="libudfread libbluray 7-Zip libdvdread libcdio pycdlib"
	["--bridge -r 1.02"]="libudfread libbluray 7-Zip libdvdread libcdio pycdlib"
	["-m dvd"]="libudfread libbluray 7-Zip libdvdread libcdio"
	["-m cd -r 1.50"]="libudfread libbluray 7-Zip libdvdread libcdio"
	["-m bd-rom"]="libudfread libbluray 7-Zip"
	["-m bd-r"]="libudfread libbluray 7-Zip"
	["-m bd-r --closed"]="libudfread libbluray 7-Zip"
	["-m bd-r --pow"]="libudfread libbluray 7-Zip"
	["-m bd-re"]="libudfread libbluray 7-Zip"
)
WRITTEN=(bd-re bd-r-pow)

# An index with one title, and the movie object that it names.
make_film() {
	mkdir -p "$1"/BDMV/{PLAYLIST,CLIPINF,STREAM}
	python3 -I - "$1/BDMV" <<-'END'
		import struct, sys
		def sized(body): return struct.pack(">I", len(body)) + body
		title = struct.pack(">I8x", 1 << 30)
		head = sized(bytes(34))
		with open(sys.argv[1] + "/index.bdmv", "wb") as index:
		    index.write(struct.pack(">8sI28x", b"INDX0200", 40 + len(head)) + head)
		    index.write(sized(title + title + b"\0\1" + title))
		with open(sys.argv[1] + "/MovieObject.bdmv", "wb") as objects:
		    objects.write(b"MOBJ0200".ljust(40, b"\0") + sized(struct.pack(">4xH4x", 1)))
	END
	head -c $((50 * 6144)) /dev/urandom >"$1/BDMV/STREAM/00000.m2ts"
}

# What the guest does to the tree in its second mount.
change() {
	rm "$1"/many/*[05]
	mv "$1/many/a file with the number 1" "$1/a/moved"
	mkdir "$1/later"
	seq 9000 >"$1/many/added"
}

prepare() {
	local index

	mkdir -p tree/{a/b,void,many}
	make_film tree
	for index in {1..700}; do
		echo "$index" >"tree/many/a file with the number $index"
	done
	head -c 70001 /dev/urandom >tree/a/b/large
	echo text >'tree/Grüße 日本語'
	: >tree/empty
	truncate -s 100K tree/sparse
	setfattr -n user.origin -v somewhere tree/a/b/large
	tar -C tree -cf tree.tar .
	cp -r tree changed
	change changed

	make_film 3d
	mkdir 3d/BDMV/STREAM/SSIF
	head -c $((50 * 6144)) /dev/urandom >3d/BDMV/STREAM/00001.m2ts
	for index in {0..9}; do
		dd if=3d/BDMV/STREAM/00001.m2ts bs=30K skip="$index" count=1 status=none
		dd if=3d/BDMV/STREAM/00000.m2ts bs=30K skip="$index" count=1 status=none
	done >3d/BDMV/STREAM/SSIF/00000.ssif

	mkfs.udf_rs -q -m bd-re bd-re.img 32768
	mkfs.udf_rs -q -m bd-r --pow bd-r-pow.img 65536
}

write_disc() {
	mount -t udf_rs "$1" /mnt
	tar -C /mnt -xf "$DATA/tree.tar"
	umount /mnt
	mount -t udf_rs "$1" /mnt
	change /mnt
	expect_error 'Invalid argument' touch /mnt/$'\xef\xbb\xbf'marked
}

guest() {
	local devices index

	read -ra devices <<<"$DISKS"
	for index in "${!WRITTEN[@]}"; do
		check "${WRITTEN[index]}: the driver writes it" write_disc "${devices[index]}"
	done
}

# reads IMAGE FOLDER READER...
reads() {
	local reader

	export LC_ALL=C.UTF-8
	for reader in "${@:3}"; do
		if [[ $reader == 7-Zip ]]; then
			7zz x -tudf -sns- -oout "$1" >/dev/null
			diff -r "$2" out
			continue
		elif [[ $reader == libbluray ]]; then
			expect_match "$(bd_info "$1" 2>&1)" 'BluRay detected +: yes'
		fi
		/usr/bin/python3 -I "$TESTS/selftests/common/readers.py" "$reader" "$1" "$2"
	done
}

# master_and_read FOLDER OPTIONS READER...
master_and_read() {
	# shellcheck disable=SC2086 # a list of options
	mkfs.udf_rs -q $2 --from "$1" volume.img
	reads volume.img "$1" "${@:3}"
}

# It shows that the readers are called rightly.
control() {
	genisoimage -quiet -udf -input-charset utf-8 -o theirs.img "$DATA/tree"
	reads theirs.img "$DATA/tree" libudfread libbluray 7-Zip libdvdread libcdio pycdlib
	expect_error 'paths are wrong' reads theirs.img "$DATA/changed" libudfread
}

read_written() {
	expect_match "$(fsck.udf_rs -n "$1")" $'^[^\n]*: clean;[^\n]*$'
	reads "$1" "$DATA/changed" libudfread libbluray 7-Zip
}

verify() {
	local options name

	check "every reader reads genisoimage's image" control
	for options in "${!MASTERED[@]}"; do
		# shellcheck disable=SC2086 # a list of readers
		check "mastered with $options" master_and_read "$DATA/tree" "$options" ${MASTERED[$options]}
		[[ $options != *bd-* ]] ||
			check "a 3D film with $options" master_and_read "$DATA/3d" "$options" libudfread libbluray 7-Zip
	done
	for name in "${WRITTEN[@]}"; do
		check "$name: players read what the driver wrote" read_written "$DATA/$name.img"
	done
}

run_phase "$@"
