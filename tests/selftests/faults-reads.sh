#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A sector that cannot be read is never taken for damage, absence, zeros or an earlier state.
# needs: timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

NAMES=(plain metadata sparable vat pseudo-overwrite worm)

# make_files FOLDER
make_files() {
	local number
	mkdir "$1"
	for number in {1..12}; do
		printf "%${number}00s" "$number" >"$1/$(printf %0200d "$number")"
	done
}

prepare() {
	prepare_layouts 6 "${NAMES[@]}"
	mkdir tree
	make_files tree/folder
	genisoimage -quiet -R -no-pad -o iso.img tree
}

dusty() {
	need_dust
	make_faulty
	set_fault dust 512
}

each_sector_fails() {
	local turns=12
	! is_long || turns=1000
	dusty
	python3 -IS "$TESTS/selftests/common/bad_sectors.py" "$IMAGE" "$FAULTY" "$turns"
}

in_udf() {
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	cp -r "$DATA/tree/folder" /mnt
	umount /mnt
	each_sector_fails
}

in_iso() {
	cp "$DATA/iso.img" "$IMAGE"
	attach "$IMAGE"
	each_sector_fails
}

# The other files of the packet must not become zeros.
packet_is_kept() {
	local sector
	attach_layout sparable
	mount_layout sparable "$LOOP"
	printf %4096s VICTIM >/mnt/victim
	printf %4096s changed >/mnt/neighbour
	umount /mnt
	sector=$(($(grep -obUam1 VICTIM "$IMAGE" | cut -d: -f1) / 512))
	dusty
	mount -w -t udf_rs "$FAULTY" /mnt
	dmsetup message faulty 0 addbadblock "$sector"
	dmsetup message faulty 0 enable
	echo 3 >/proc/sys/vm/drop_caches
	expect_error 'Input/output error' dd if=/dev/zero of=/mnt/neighbour bs=4096 count=1 \
		conv=notrunc,fsync
	umount /mnt
	dmsetup message faulty 0 disable
	mount -w -t udf_rs "$FAULTY" /mnt
	expect_eq "$(</mnt/victim)" "$(printf %4096s VICTIM)"
}

rolls_back_when_told() {
	local last
	attach_layout vat
	mount_layout vat "$LOOP"
	echo kept >/mnt/kept
	sync -f /mnt
	echo last >/mnt/last
	umount /mnt
	last=$(udfctl history "$LOOP" | awk 'END { print $2 * 4 }')
	dusty
	dmsetup message faulty 0 addbadblock "$last"
	dmsetup message faulty 0 enable
	mount -w -t udf_rs "$FAULTY" /mnt
	expect_match "$(take_log)" 'I/O error.*option rollback'
	expect_error 'Read-only' touch /mnt/new
	expect_error 'write-protected|Permission denied' mount -o remount,rw /mnt
	expect_eq "$(cat /mnt/*)" kept
	umount /mnt
	mount -w -t udf_rs -o rollback "$FAULTY" /mnt
	echo new >/mnt/new
	expect_eq "$(cat /mnt/*)" $'kept\nnew'
}

guest() {
	local name
	for name in "${NAMES[@]}"; do
		check "$name: each bad sector gives EIO, and is forgotten when it heals" in_udf "$name"
	done
	check "ISO 9660: each bad sector gives EIO, and is forgotten when it heals" in_iso
	check "a packet with an unreadable sector is not rewritten" packet_is_kept
	check "an unreadable last VAT is given up only with rollback" rolls_back_when_told
}

run_phase "$@"
