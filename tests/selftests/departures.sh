#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Discs that break a rule and whose meaning is plain give their files, to the driver and to udfctl.
# udf-layouts has the departures of UDF's volume structures.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

# The sector of each structure on a bridge image from genisoimage, and how many it takes.
declare -A UDF_SIDE=([sequences]=32:32 [file-set]=257:1 [root]=259:1 [names]=260:1)
ZISOFS2=(version_2=on version_2=on:susp_z2=on:block_size_v2=1m)

offset_of() {
	grep -obUaPm1 "$1" "$2" | sed -n '1s/:.*//p'
}

prepare() {
	local name index start

	sample-volume --here udf-{padded,no-links,cut-after-files} iso-{high-sierra,misnumbered}
	mkdir -p folder/Dir
	echo first >folder/Dir/file
	{ echo LAST-FILE && seq 20000; } >folder/Dir/z
	genisoimage -quiet -udf -R -o bridge.img folder
	genisoimage -quiet -J -o joliet.img folder
	start=$(offset_of LAST-FILE bridge.img)
	head -c $((start + 65536)) bridge.img >cut-in-file.img
	head -c $((start + ($(stat -c %s folder/Dir/z) + 511) / 512 * 512)) bridge.img >cut-in-block.img
	for name in "${!UDF_SIDE[@]}"; do
		cp bridge.img "no-$name.img"
		dd if=/dev/zero of="no-$name.img" bs=2048 seek="${UDF_SIDE[$name]%:*}" \
			count="${UDF_SIDE[$name]#*:}" conv=notrunc status=none
	done

	mkdir text
	{ seq 100000 && head -c 3M /dev/zero && seq 1000; } >text/log
	for index in "${!ZISOFS2[@]}"; do
		xorriso -outdev "zisofs2-$index.img" -zisofs "${ZISOFS2[index]}" -map text / \
			-set_filter_r --zisofs /
		(($(stat -c %s "zisofs2-$index.img") < 1 << 20))
	done
	cp zisofs2-0.img xz.img
	printf XZ | dd of=xz.img bs=1 seek=$(($(offset_of 'ZF\x10\x02PZ' xz.img) + 4)) conv=notrunc

	mkdir cases
	for name in Makefile makefile README readme Other; do
		echo "$name" >"cases/$name"
	done
	genisoimage -quiet -U -o cases.img cases

	truncate -s 4M disk.img
	sfdisk --quiet disk.img <<<2048,,7
	dd if=bridge.img of=disk.img bs=1M seek=1 conv=notrunc status=none
	for index in {0..39}; do
		printf '\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0\0\2\0\1'
		dd if=bridge.img bs=2048 skip="$index" count=1 status=none
		head -c 288 /dev/zero
	done >raw.img
}

sample() {
	take_log >/dev/null
	mount_image "$DATA/$1.img" "ro${2:+,$2}"
}

# writable SAMPLE: mounts a copy.
writable() {
	cp "$DATA/$1.img" copy.img
	take_log >/dev/null
	mount_image copy.img rw
}

cut_off() {
	sample cut-in-file "format=$1"
	said_once "cut off"
	cmp /mnt/Dir/file "$DATA/folder/Dir/file"
	fails_with 'Input/output error' "past the end of the device" cp /mnt/Dir/z part
	cmp <(bytes_at /mnt/Dir/z 0 65536) <(bytes_at "$DATA/folder/Dir/z" 0 65536)
	umount /mnt
	sample cut-in-block "format=$1"
	diff -r "$DATA/folder" /mnt
}

cut_off_is_not_written() {
	unset -f mount
	writable udf-cut-after-files
	expect_match "$(shown_options)" ^,ro,
	counts_from /mnt/large 1 150001
}

padded_directories() {
	local directory
	writable udf-padded
	for directory in /mnt/{by,to,in,past}-*; do
		expect_eq "$(ls "$directory")" $'one\ntwo' "$directory"
		expect_eq "$(<"$directory/two")" content
		expect_error 'No such file' stat "$directory/three"
		expect_error 'Read-only' mkdir "$directory/three"
	done
	said_once "is longer than its names"
	mkdir /mnt/elsewhere
	expect_error 'needs cleaning' ls /mnt/zeroed
	umount /mnt

	fsck.udf_rs -y copy.img || (($? == 1))
	mount_image copy.img rw
	mkdir /mnt/{by-rubbish,in-each-block,past-the-blocks}/three
	expect_eq "$(names_in /mnt/in-each-block)" "one three two"
}

no_links() {
	writable udf-no-links
	counts_from /mnt/large 1 150001
	expect_error 'Read-only' rm /mnt/large
	rm /mnt/embedded
	said_once "link count of zero"
}

falls_back() {
	sample "no-$1"
	said_once "the UDF side is unusable, so the ISO 9660 side is shown"
	expect_eq "$(stat -f -c %t /mnt)" 9660
	diff -r "$DATA/folder" /mnt
	umount /mnt
	if [[ $1 != names ]]; then
		refuses "$DATA/no-$1.img" format=udf "udfctl extract"
	fi
}

zisofs2() {
	sample "zisofs2-$1"
	cmp /mnt/log "$DATA/text/log"
}

unknown_compression() {
	sample xz
	fails_with 'Input/output error|not supported' nocompress cat /mnt/log
	umount /mnt
	sample xz nocompress
	expect_eq "$(bytes_at /mnt/log 0 4)" $'\xef\x22\x55\xa1'
}

# high_sierra DRIVER
high_sierra() {
	if [[ $1 == iso9660 ]] && grep -qs __ubsan_handle_out_of_bounds /proc/kallsyms; then
		skip "UBSAN reports the C driver, which indexes an array with -1 here"
	fi
	FS=$1 sample iso-high-sierra hide
	expect_eq "$(names_in /mnt) $(stat -c %Y /mnt/sub/inner.txt)" "sub 1000000000"
	counts_from /mnt/sub/inner.txt 1 5000
}

misnumbered() {
	sample iso-misnumbered
	expect_eq "$(names_in /mnt/long) $(cat /mnt/{long/one,next/two})" "one contentcontent"
	said_once "its number in a volume set"
}

# has_cases FOLDER: each name that would clash keeps its case.
has_cases() {
	local name
	expect_eq "$(LC_ALL=C ls "$1")" $'Makefile\nREADME\nmakefile\nother\nreadme'
	for name in Makefile makefile README readme; do
		expect_eq "$(<"$1/$name")" "$name"
	done
}

clashing_case() {
	sample cases
	has_cases /mnt
}

other_spelling() {
	local spelling
	sample joliet
	cd /mnt/DIR
	for spelling in dir Dir. DIR; do
		expect_eq "$(<"/mnt/$spelling/FILE")" first
		expect_eq "$(env pwd -P)" /mnt/Dir
	done
	expect_eq "$(readlink /proc/self/fd/0 <FILE)" /mnt/Dir/file
}

guest() {
	local name
	use_busybox
	for name in udf iso9660; do
		check "a cut-off image lacks only what is missing, as $name" cut_off "$name"
	done
	check "a cut-off image mounts read-only" cut_off_is_not_written
	check "directories that are longer than their names" padded_directories
	check "a file without links is read and not changed" no_links
	for name in "${!UDF_SIDE[@]}"; do
		check "a bridge disc without its UDF $name falls back" falls_back "$name"
	done
	for name in "${!ZISOFS2[@]}"; do
		check "zisofs2 with ${ZISOFS2[name]}" zisofs2 "$name"
	done
	check "an unknown compression gives an error" unknown_compression
	check "High Sierra" high_sierra udf_rs
	check "the C driver reads the same of it" high_sierra iso9660
	check "a wrong set number and directory length in ISO 9660" misnumbered
	check "names that differ only in case" clashing_case
	check "a look-up in another case renames nothing" other_spelling
	check "a partitioned image is named" refuses "$DATA/disk.img" "" "losetup -P"
	check "a raw dump is named" refuses "$DATA/raw.img" "" "2352 bytes"
}

# extracts IMAGE FOLDER
extracts() {
	udfctl extract "$DATA/$1.img" out 2>said
	diff -r "$DATA/$2" out
	chmod -R u+w out
}

extract_falls_back() {
	extracts "no-$1" folder
	grep 'the ISO 9660 side is shown' said
}

extract_samples() {
	udfctl extract "$DATA/udf-padded.img" out by-rubbish to-the-block in-each-block past-the-{extent,blocks}
	expect_eq "$(cat out/*/two)" contentcontentcontentcontentcontent
	expect_error 'names are lost' udfctl ls "$DATA/udf-padded.img" zeroed
	udfctl extract "$DATA/cases.img" cases
	has_cases cases
	udfctl extract "$DATA/iso-high-sierra.img" old
	counts_from old/sub/inner.txt 1 5000
	expect_match "$(udfctl info "$DATA/iso-high-sierra.img")" 'highsierra=yes.*set=SET'
	fsck.udf_rs -n "$DATA/iso-high-sierra.img"
	chmod -R u+w .
}

extract_refusals() {
	expect_error 'other than zlib' udfctl extract "$DATA/xz.img" out
	[[ ! -e out/log ]]
	expect_error 'z: .*cut off' udfctl extract "$DATA/cut-in-file.img" cut
	cmp cut/Dir/file "$DATA/folder/Dir/file"
	expect_error '2352 bytes' udfctl ls "$DATA/raw.img"
	expect_error '2352 bytes' fsck.udf_rs -n "$DATA/raw.img"
	chmod -R u+w .
}

verify() {
	local name
	for name in cut-in-block disk no-file-set; do
		check "udfctl extracts $name" extracts "$name" folder
	done
	for name in sequences root names; do
		check "udfctl falls back without UDF's $name" extract_falls_back "$name"
	done
	for name in "${!ZISOFS2[@]}"; do
		check "udfctl extracts zisofs2 with ${ZISOFS2[name]}" extracts "zisofs2-$name" text
	done
	check "udfctl reads padding, clashing case and High Sierra" extract_samples
	check "the tools name what they cannot read" extract_refusals
}

run_phase "$@"
