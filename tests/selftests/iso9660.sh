#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Bridge discs, and what ECMA-119 allows and no mastering program at hand records.
# The samples are in tests/host/src/iso9660/.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

prepare() {
	sample-volume --here iso-{512,1024,interleave,attributes,names,descriptors,sections,huge} \
		iso-{rock-ridge,damaged,set-1,set-2} udf-plain

	# As on an installer of Windows, the ISO 9660 side has a README and nothing else.
	mkdir readme
	echo "This disc needs UDF." >readme/README.TXT
	genisoimage -quiet -o readme.img readme
	sample-volume udf-bridge installer.img
	dd if=readme.img of=installer.img bs=2048 skip=16 seek=16 count=2 conv=notrunc
	dd if=readme.img of=installer.img bs=2048 skip=21 seek=21 count=10 conv=notrunc

	make_posix_folder folder
	mkfs.udf_rs --quiet --new-file --bridge --from folder bridge.img
	cp bridge.img bridge.before
}

sample() {
	mount_image "$DATA/$1.img" "ro${2:+,$2}" "${3:-}"
}

small_blocks() {
	sample "iso-$1" "" "$2"
	expect_eq "$(stat -f -c %S /mnt)" "$1"
	fsprobe seekdir /mnt/sub
	counts_from /mnt/sub/f109 109 10900
}

interleave() {
	sample iso-interleave
	counts_from /mnt/audio 1 30000
	counts_from /mnt/video 2 40000
}

attribute_records() {
	sample iso-attributes
	expect_eq "$(stat --printf '%a %u %g,' /mnt/{open,owned,sub})" \
		"555 0 0,540 100 200,500 300 600,"
	expect_eq "$(stat -c '%.1W %Y' /mnt/open)" "86400.5 172800"
	counts_from /mnt/owned 2 3000
}

# names OPTIONS NAMES
names() {
	local FS
	for FS in iso9660 udf_rs; do
		sample iso-names "$1"
		expect_eq "$(names_in /mnt)" "$2" "$FS"
		umount /mnt
	done
}

associated_and_cruft() {
	local FS options
	for FS in iso9660 udf_rs; do
		for options in cruft:datacruft {showassoc,unhide},cruft:resourcecruft; do
			sample iso-names "${options%:*}"
			expect_eq "$(cat /mnt/{fork,wide})" "${options#*:}" "$FS"
			umount /mnt
		done
	done
}

descriptors() {
	local choice
	for choice in primary:primary 1:first 2:second "enhanced:An enhanced name; no version"; do
		sample iso-descriptors "descriptor=${choice%:*}"
		expect_eq "$(names_in /mnt)" "${choice#*:}"
		umount /mnt
	done
	refuses "$DATA/iso-descriptors.img" descriptor=3 "lacks the descriptor"
}

sections() {
	sample iso-sections
	counts_from /mnt/even 1 120000
	counts_from /mnt/odd 2 10000
}

over_4_gib() {
	sample iso-huge
	expect_eq "$(stat -c %s /mnt/huge)" $(((5 << 30) + 4))
	expect_eq "$(bytes_at /mnt/huge $((0xfffff7fc)) 9)" leftright
	expect_eq "$(bytes_at /mnt/huge $((5 << 30)) 100)" tail
}

unusual_rock_ridge() {
	sample iso-rock-ridge
	expect_eq "$(names_in /mnt)" "Apple file long dates packed slash split stop"
	expect_eq "$(stat -c %a "/mnt/Apple file") $(<"/mnt/Apple file")" "640 data"
	expect_eq "$(stat --printf '%Hr:%Lr,' /mnt/{packed,split})" 1:1,1:3,
}

damage() {
	local path cause
	while read -r path cause; do
		# Each mount has a limit on its messages.
		sample iso-damaged
		fails_with 'Structure needs cleaning|Input/output error|not supported' "$cause" cat "/mnt/$path"
		expect_eq "$(</mnt/good)$(</mnt/torn/good)" goodgood
		umount /mnt
	done <<-END
		cefar past the end of the device
		celoop continuation areas form a loop
		fardir past the end of the device
		farfile past the end of the device
		loop/inner/back directories form a loop
		loop/inner/self directories form a loop
		torn/other shorter than its fixed part
		zpointer block pointer is out of range
		zstream does not inflate
		zunended section of the multi-extent file is missing
	END
}

volume_set() {
	sample iso-set-2
	fails_with 'Input/output error' "volume 1 of the set is missing" cat /mnt/span
	umount /mnt
	attach "$DATA/iso-set-1.img" 512 --read-only
	sample iso-set-2 "device=$LOOP"
	counts_from /mnt/span 1 8192
}

udf_is_the_default() {
	sample installer
	counts_from /mnt/large 1 150001
	umount /mnt
	sample installer format=iso9660
	expect_eq "$(names_in /mnt)" readme.txt
	expect_match "$(shown_options)" ,format=iso9660,
}

missing_side() {
	refuses "$DATA/readme.img" format=udf "not a UDF volume"
	refuses "$DATA/udf-plain.img" format=iso9660 "no ISO 9660"
}

both_sides() {
	local side
	DUMP_FIELDS=(-blocks)
	for side in udf iso9660; do
		FS=$side dump_image "$DATA/bridge.img" >theirs
		dump_image "$DATA/bridge.img" format="$side" >ours
		same_files theirs ours
		sample bridge format="$side"
		diff -r --no-dereference -x fifo "$DATA/folder" /mnt
		umount /mnt
	done
}

never_written() {
	unset -f mount
	mount_image "$DATA/$1.img"
	expect_error 'Read-only' touch /mnt/new
	expect_error 'write-protected|Permission denied' mount -o remount,rw /mnt
	expect_match "$(shown_options)" ^,ro,
}

guest() {
	use_busybox
	check "blocks of 512 bytes" small_blocks 512 512
	check "blocks of 1024 bytes" small_blocks 1024 512
	check "blocks smaller than sectors" small_blocks 512 2048
	check "interleaved files" interleave
	check "extended attribute records" attribute_records
	check "versions and hidden files" names "" "_run a.b doc.txt doc.txt.2 fork secret wide"
	check "map=acorn and hide" names map=acorn,hide '!run,feb a.b doc.txt doc.txt.2 fork wide'
	check "associated files and cruft" associated_and_cruft
	check "every descriptor" descriptors
	check "multi-extent files" sections
	check "a file over 4 GiB" over_4_gib
	check "Rock Ridge with Apple entries and padding" unusual_rock_ridge
	check "damage is named" damage
	check "a volume set" volume_set
	check "bridge: UDF is the default" udf_is_the_default
	check "bridge: a missing side is refused" missing_side
	check "bridge: both sides of ours" both_sides
	check "bridge: never written" never_written bridge
	check "ISO 9660 is never written" never_written readme
}

descriptor_fields() {
	local line
	mkdir -p folder/a/b
	touch folder/{c,d,e}
	genisoimage -quiet -J -V LABEL -volset SET -copyright c -abstract d -biblio e -o image folder
	udfctl info --path-tables image >facts
	for line in {0,1}.{label=LABEL,set=SET,copyright=c,abstract=d,bibliography=e} \
		1.{escapes=%/E,unregistered=no} 0.paths.2.{name=B,parent=2} 1.paths.2.name=b; do
		grep -Fx "descriptor.$line" facts
	done
}

verify() {
	check "udfctl shows descriptor fields and path tables" descriptor_fields
	check "bridge: unchanged" cmp "$DATA/bridge.before" "$DATA/bridge.img"
}

run_phase "$@"
