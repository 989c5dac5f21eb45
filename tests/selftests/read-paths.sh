#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# read, mmap, splice, O_DIRECT, SEEK_DATA, SEEK_HOLE, FIEMAP, statx and seekdir.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

prepare() {
	sample-volume --here udf-{plain,512,metadata-on-sparable,vat} iso-{sections,interleave}
	make_posix_folder folder
	xorriso -outdev packed.img -joliet on -map folder / -set_filter_r --zisofs /
}

# every_way SAMPLE SECTOR FILE...: leaves a line about each file in ./found.
every_way() {
	local files=("${@:3}")
	attach "$DATA/$1.img" "$2" --read-only
	mount -t "$FS" -o ro "$LOOP" /mnt
	python3 -I -S "$TESTS/selftests/common/read_paths.py" "$DATA/$1.img" "${files[@]/#//mnt/}" >found
	cat found
}

# has FILE PATTERN
has() {
	grep -Eqx "$1 $2" found || fail "$1 is not $2"
}

udf() {
	every_way "$1" "$2" large fragments embedded tailed
	has large "size=150001 crc=c68ef522 data=150001 extents=dd+"
	has fragments "size=86116 crc=89001035 data=28772 extents=(d+u+){7}d"
	has embedded "size=8 crc=aa6933f4 data=8 extents=i"
	has tailed "size=100 crc=df3bcbcb data=100 extents=du"
}

sections() {
	every_way iso-sections 512 even odd
	has even "size=120000 crc=c9379fd6 data=120000 extents=d{59}"
	has odd "size=10000 crc=5750bdf9 data=10000 extents=e"
}

interleave() {
	every_way iso-interleave 2048 audio
	has audio "size=30000 crc=0e5e7bef data=30000 extents=d{8}"
}

zisofs() {
	every_way packed 2048 large.txt
	has large.txt "size=348894 crc=aa4c4dfc data=348894 extents=e"
}

seekdir() {
	mount_image "$DATA/$1.img" "ro${2:+,$2}"
	fsprobe seekdir /mnt
	fsprobe seekdir /mnt/many
}

guest() {
	use_busybox
	check "UDF" udf udf-plain 512
	check "UDF with blocks of 512 bytes" udf udf-512 512
	check "UDF with blocks smaller than sectors" udf udf-512 4096
	check "UDF with spared packets" udf udf-metadata-on-sparable 2048
	check "UDF with a VAT" udf udf-vat 2048
	check "ISO 9660 sections" sections
	check "ISO 9660 interleave" interleave
	check "zisofs" zisofs
	check "seekdir in UDF" seekdir udf-512
	check "seekdir in Rock Ridge" seekdir packed
	check "seekdir in Joliet" seekdir packed norock
}

run_phase "$@"
