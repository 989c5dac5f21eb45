#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Reclaim and the limit of a cgroup lose nothing, and reading pins little memory.
# needs: memory=512 disks=128M
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

GROUP=/sys/fs/cgroup/test
FILES=4000

prepare() {
	prepare_layouts 16 plain protected
	mkdir small many
	head -c 1M /dev/urandom >noise
	head -c 400K noise | split -b 4K - small/
	head -c $((FILES * 3000)) /dev/zero | split -a 3 -b 3000 - many/
	mkfs.udf_rs -q -b 4096 --from many many.img 8000
	tar -cf small.tar -C small .
	rm -r many
}

# new_group LIMIT
new_group() {
	[[ -e ${GROUP%/*}/cgroup.procs ]] || mount -t cgroup2 none "${GROUP%/*}"
	echo +memory +io >"${GROUP%/*}/cgroup.subtree_control"
	[[ ! -d $GROUP ]] || rmdir "$GROUP"
	mkdir "$GROUP"
	echo "$1" >"$GROUP/memory.max"
}

in_group() {
	(echo 0 >"$GROUP/cgroup.procs" && exec "$@")
}

# event NAME: how often it has happened in the group.
event() {
	awk -v name="$1" '$1 == name { print $2 }' "$GROUP/memory.events"
}

# Reclaim takes the names of the files while their content is dirty.
dirty_files_survive() {
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	new_group max
	# shellcheck disable=SC2016 # for the inner shell
	in_group bash -ec 'tar -xf "$1" -C /mnt; for _ in 1 2 3 4; do echo 1G >"$2" || true; done' \
		- "$DATA/small.tar" "$GROUP/memory.reclaim"
	umount /mnt
	mount -t udf_rs -o ro "$LOOP" /mnt
	cat /mnt/* | cmp - <(head -c 400K "$DATA/noise")
	umount /mnt
	is_clean "$LOOP"
}

writer_is_throttled() {
	local copies mib=8

	format_disk "$1"
	mount_layout "$1" "$DEV"
	cp "$DATA/noise" .
	# The kernel's batches are counted in pages. With 128 of them, it kills a writer to ext4 too.
	(($(getconf PAGESIZE) == 4096)) || mib=32
	mapfile -t copies < <(seq $((3 * mib)) | sed 's/.*/noise/')
	new_group "${mib}M"
	in_group cat "${copies[@]}" >/mnt/large
	(($(event max) > 0)) || fail "the limit was never reached"
	expect_eq "$(event oom)" 0 "out of memory"
	umount /mnt
	mount -t udf_rs -o ro "$DEV" /mnt
	cat "${copies[@]}" | cmp - /mnt/large
}

# A task that was killed in a full group is refused every charge, as the OOM killer's victim is.
full_group_stops_nothing() {
	local mode

	# A loop device would have the group pay for its file.
	format_disk protected
	LOOP=$DEV make_faulty
	mount_layout protected "$FAULTY"
	touch /mnt/{1..80}
	# The task may die before its commit, or the timer may commit in its place.
	for mode in 600 640 660 700; do
		kill_syncer_in_full_group "$mode"
		(($(event max) == 0)) || break
	done
	(($(event max) > 0)) || fail "the limit was never reached"
	expect_match "$(state "$FAULTY")" '^(open|closed)$'
	umount /mnt
	mount -t udf_rs -o ro "$FAULTY" /mnt
	expect_eq "$(stat -c %a /mnt/80)" "$mode"
}

# kill_syncer_in_full_group MODE
kill_syncer_in_full_group() {
	local task

	new_group max
	soon is_closed
	dmsetup --noudevsync suspend --nolockfs faulty
	(echo 0 >"$GROUP/cgroup.procs" && chmod "$1" /mnt/* && exec sync -f /mnt) &
	task=$!
	soon is_syncing "$task"
	kill -KILL "$task"
	# This takes back the 64 pages that each CPU has charged ahead, which could pay for the commit.
	echo $(($(<"$GROUP/memory.current") - 1)) >"$GROUP/memory.high"
	echo 0 | dd of="$GROUP/memory.max" oflag=nonblock status=none
	dmsetup --noudevsync resume faulty
	wait "$task" || (($? == 128 + 9))
}

is_closed() {
	[[ $(state "$FAULTY") == closed ]]
}

# A page fault blocks too, outside any system call.
is_syncing() {
	[[ /proc/$1/fd/3 -ef /mnt && $(<"/proc/$1/syscall") == [0-9]*' 0x3 '* ]] && is_blocked "$1"
}

# With the device stalled no commit ends, so only waiting for one can stop the reader.
access_times_are_bounded() {
	local reader held

	cp "$DATA/many.img" "$IMAGE"
	attach "$IMAGE"
	make_faulty
	mount -t udf_rs -o strictatime "$FAULTY" /mnt
	dd if="$FAULTY" of=/dev/null bs=1M status=none
	ls -l /mnt >/dev/null
	sync
	dmsetup --noudevsync suspend --nolockfs faulty
	cat /mnt/* >content &
	reader=$!
	soon is_held_up "$reader"
	held=$(($(stat -c %s content) / 3000))
	dmsetup --noudevsync resume faulty
	wait "$reader"
	((held > 0 && held < FILES / 2)) || fail "$held access times were held in memory"
	umount /mnt
	is_clean "$FAULTY"
}

is_held_up() {
	[[ ! -e /proc/$1 ]] || { [[ -s content ]] && is_blocked "$1"; }
}

guest() {
	local each

	for each in plain protected; do
		check "$each: dirty files survive reclaim" dirty_files_survive "$each"
	done
	for each in metadata sparable; do
		check "$each: a cgroup writes more than its limit" writer_is_throttled "$each"
	done
	check "a full cgroup does not stop the volume" full_group_stops_nothing
	check "access times hold a bounded amount of memory" access_times_are_bounded
}

run_phase "$@"
