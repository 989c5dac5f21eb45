#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# One tree, behind each partition map, anchor, sequence and kind of damage.
# The cases are in tests/host/src/udf/cases.rs.
# needs: timeout=1200
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

DUMP_FIELDS=(-blocks)

prepare() {
	sample-volume --cases >cases
	truncate -s 4M zeros.img
	head -c 1000 udf-plain.img >tiny.img
	mkudffs --new-file -b 8192 large-blocks.img 1000
	mke2fs -q -t ext4 ext4.img 4M
}

# Leaves the tree in ../common, as the C driver shows it.
common_tree() {
	[[ -s ../common ]] || FS=udf dump_image "$DATA/udf-plain.img" >../common
}

has_outcome() {
	local image=$DATA/$1.img outcome=$2 text=$3
	if [[ $outcome == refused ]]; then
		refuses "$image" "" "$text"
		expect_match "$SAID" 'udfctl extract|novrs'
		return
	fi
	common_tree
	dump_image "$image" >ours
	same_files ../common ours
	if [[ $outcome == says ]]; then
		said_once "$text"
	else
		expect_silent driver_log
	fi
}

# The samples come from our reading of the standards, so another's must agree.
c_driver_agrees() {
	local name
	common_tree
	for name; do
		echo "$name"
		FS=udf dump_image "$DATA/udf-$name.img" >theirs
		same_files ../common theirs
	done
}

c_driver_agrees_on_vat() {
	[[ ! -e /proc/lockdep ]] || skip "lockdep reports the C driver, which nests i_data_sem here"
	c_driver_agrees vat-1.50-512 vat
}

on_sectors() {
	common_tree
	dump_image "$DATA/$1.img" "" "$2" >ours
	same_files ../common ours
}

# with_bad_sector SAMPLE SECTOR: mounts it through a device that fails to read that sector.
with_bad_sector() {
	local start=$(($2 * 4)) end=$(($2 * 4 + 4)) size
	attach "$DATA/$1.img" 2048 --read-only
	size=$(<"/sys/block/${LOOP#/dev/}/size")
	dmsetup --noudevsync create --readonly scratched <<-END
		0 $start linear $LOOP 0
		$start 4 error
		$end $((size - end)) linear $LOOP $end
	END
	take_log >/dev/null
	mount -t "$FS" -o ro /dev/dm-0 /mnt
}

copy_stands_in() {
	common_tree
	with_bad_sector "$1" "$2"
	fsprobe dump /mnt "${DUMP_FIELDS[@]}" >ours
	same_files ../common ours
	said_once "$3"
}

# Sector 568 is in the content of "large".
scratch_fails_one_file() {
	common_tree
	with_bad_sector udf-plain 568
	fsprobe dump /mnt "${DUMP_FIELDS[@]}" >ours
	expect_eq "$(grep -vxFf ../common ours)" "./large unreadable"
}

# The tools have a reader of their own.
tools_agree() {
	local name outcome
	udfctl ls -R "$DATA/udf-plain.img" >common
	while read -r name outcome _; do
		[[ $outcome != refused ]] || continue
		echo "$name"
		udfctl ls -R "$DATA/$name.img" >ours
		same_files common ours
		udfctl extract "$DATA/$name.img" "$name" large
		counts_from "$name/large" 1 150001
	done <"$DATA/cases"
}

guest() {
	local name outcome text sample
	use_busybox
	while read -r name outcome text; do
		take_log >/dev/null
		check "$name: $outcome" has_outcome "$name" "$outcome" "$text"
	done <"$DATA/cases"
	check "the C driver reads the layouts alike" c_driver_agrees 1.02 sparable mirrored \
		metadata-on-sparable two-partitions prevailing pointer
	check "the C driver reads a VAT alike" c_driver_agrees_on_vat

	for sample in udf-512:2048 udf-512:4096 udf-1024:2048 udf-plain:4096 udf-vat:4096 \
		udf-metadata-on-sparable-512:2048 udf-4096:2048 udf-windows-4096:4096; do
		check "${sample%:*} on ${sample#*:}-byte sectors" on_sectors "${sample%:*}" "${sample#*:}"
	done

	check "unreadable anchor" copy_stands_in udf-plain 256 "using the copy"
	check "unreadable main sequence" copy_stands_in udf-plain 97 "using the reserve"
	check "unreadable sparing table" copy_stands_in udf-sparable 192 "it may hold a sparing table"
	check "unreadable metadata" copy_stands_in udf-mirrored 840 "using the metadata mirror"
	check "unreadable content fails one file" scratch_fails_one_file
	check "large blocks are refused" refuses "$DATA/large-blocks.img" "" "more than 4096 bytes"
	for name in zeros tiny ext4; do
		check "$name is refused" refuses "$DATA/$name.img" "" "UDF"
	done
}

verify() {
	check "udfctl finds the same tree in each" tools_agree
}

run_phase "$@"
