#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What was accepted is on the medium when it is promised to be, with no help from the flusher.
# needs: append=sysctl.vm.dirty_writeback_centisecs=0
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

prepare() {
	prepare_layouts 4 plain metadata vat protected
}

cuts() {
	python3 -IS "$TESTS/selftests/common/cuts.py" "$1" "$IMAGE" "${@:2}"
}

# every_change LAYOUT sync|O_SYNC|O_DSYNC
every_change() {
	local options='' cut

	[[ $2 != sync ]] || options=sync
	attach_layout "$1"
	mount_layout "$1" "$LOOP" "$options"
	cp "$DATA/synced" /mnt/file
	sync
	cuts each_change "$2"
	umount /mnt
	for cut in *.img; do
		echo "after ${cut%.img}"
		busybox mount -t udf_rs -o ro,loop "$cut" /mnt
		fsprobe dump /mnt -blocks -atime >found
		busybox umount -d /mnt
		same_files "${cut%.img}.dump" found
	done
}

# holds EXPECTED NAME...: in cut.img, each file has the content of EXPECTED.
holds() {
	local name status=0

	mkdir -p cut
	mount -t udf_rs -o ro,loop cut.img cut || return
	for name in "${@:2}"; do
		cmp "$1" "cut/$name" || status=1
	done
	umount cut
	return "$status"
}

# reaches_medium EXPECTED NAME...
reaches_medium() {
	cp "$IMAGE" cut.img && holds "$@"
}

rewrite_before_commit() {
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	echo new >small
	echo old | tee /mnt/one >/mnt/two
	sync
	cuts rewrite "$DATA/synced" /mnt/one /mnt/two
	holds "$DATA/synced" one two
	cuts rewrite small /mnt/one
	holds small one
}

rewrite_on_busy_volume() {
	local busy

	attach_layout plain
	mount_layout plain "$LOOP"
	echo old >/mnt/file
	sync
	touch busy
	while [[ -e busy ]] && sleep 0.2; do echo line; done >/mnt/log &
	busy=$!
	trap 'rm busy; wait "$busy"' EXIT
	cp "$DATA/synced" /mnt/file
	eventually reaches_medium "$DATA/synced" file
	trap - EXIT
	rm busy
	wait "$busy"
}

late_direct_write() {
	attach_layout plain
	make_faulty
	mount_layout plain "$FAULTY"
	head -c 64K "$DATA/synced" >content
	# The volume stays open, so the idle commit is past its first step when the device stalls.
	exec 3>/mnt/pinned 4>/mnt/file
	rm /mnt/pinned
	fallocate -n -l 64K /mnt/file
	sync
	dmsetup --noudevsync suspend --nolockfs faulty
	dd if=content of=/mnt/file bs=64K oflag=direct conv=notrunc status=none &
	soon is_blocked $!
	sleep 6
	dmsetup --noudevsync resume faulty
	wait $!
	eventually reaches_medium content file
}

guest() {
	local each

	check "-o sync covers every change" every_change metadata sync
	check "-o sync covers every change on a disc" every_change vat sync
	for each in O_SYNC O_DSYNC; do
		check "$each covers every change through its file" every_change plain "$each"
	done
	for each in plain vat protected; do
		check "$each: no commit leaves a rewritten file empty" rewrite_before_commit "$each"
	done
	check "a rewritten file is stored on a busy volume" rewrite_on_busy_volume
	check "a direct write that outlasts the timer is committed" late_direct_write
}

run_phase "$@"
