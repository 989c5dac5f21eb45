#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What UDF asks of a writer, and no reader notices.
. "$(dirname "$0")/lib.sh"

prepare() {
	mkdir folder
	echo content >folder/file
	mkfs.udf_rs --quiet --new-file -b 2048 -r 2.50 --from folder mastered.img 20000
	mkfs.udf_rs --quiet --new-file -m cdrw -r 1.50 sparable.img 20000
	mkudffs --new-file -b 2048 --noefe plain.img 2000
}

# sectors FILE PATTERN: the 2048-byte sectors whose start matches, in hexadecimal bytes.
sectors() {
	od -Ad -tx1 -w2048 "$1" | awk -v start="^[0-9]+ $2" '$0 ~ start { print $1 / 2048 }'
}

add_file() {
	mount_image "$DATA/plain.img"
	: >/mnt/new
}

prefers_extended_entries() {
	# mkudffs made only plain entries, so the one with tag 266 is the new file's.
	expect_match "$(sectors "$DATA/plain.img" '0a 01')" '^[0-9]+$'
}

# far_apart PATTERN: one sector matches in the first tenth of the volume, and one in the last.
far_apart() {
	local found
	mapfile -t found < <(sectors "$DATA/mastered.img" "$1")
	((${#found[@]} == 2 && found[0] < 2000 && found[1] > 18000)) || fail "sectors ${found[*]}"
}

guest() {
	check "add a file beside plain entries, for extended entries" add_file
}

verify() {
	local icb_tag
	# Tag 266, and 25 more bytes up to the file type.
	printf -v icb_tag '.. %.0s' {1..25}
	check "new files get extended entries" prefers_extended_entries
	check "the descriptor sequences lie far apart" far_apart '06 00 03'
	check "the metadata file and its mirror lie far apart" far_apart "0a 01 ${icb_tag}f[ab]"
	check "a mastered volume has a unique ID map" \
		grep -qaF '*UDF Unique ID Mapping Data' "$DATA/mastered.img"
	check "1.50 names its non-allocatable space" grep -qaF 'Non-Allocatable Space' "$DATA/sparable.img"
}

run_phase "$@"
