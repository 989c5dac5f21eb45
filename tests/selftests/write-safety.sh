#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Nothing is lost to a full volume, a failing device or one that is pulled out.
# needs: disks=64M timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

idle_closes() {
	fresh 2.50
	mkdir folder
	seq 100000 >folder/file
	pulled_out() {
		cp "$IMAGE" /tmp/stick.img
		fsck.udf_rs -n /tmp/stick.img && [[ $(udfctl ls /tmp/stick.img folder) == *file* ]]
	}
	eventually pulled_out
	finish
	mount_image /tmp/stick.img ro
	seq 100000 | cmp - /mnt/folder/file
}

# The C driver marks a volume open for as long as it is mounted, and writes its bitmap late.
left_open_by_c_driver() {
	format /tmp/theirs.img 1.02 8M
	FS=udf mount_image /tmp/theirs.img
	seq 100000 >/mnt/theirs
	exec 3>/mnt/deleted
	seq 100000 >&3
	rm /mnt/deleted
	sync
	cp /tmp/theirs.img "$IMAGE"
	exec 3>&-
	umount /mnt
	expect_error 'not closed' fsck.udf_rs -n "$IMAGE"

	mount_image "$IMAGE"
	fsck.udf_rs -n "$IMAGE"
	expect_match "$(take_log)" 'left open'
	expect_error 'No space' cp /dev/zero /mnt/ours
	seq 100000 | cmp - /mnt/theirs
	finish
}

full() {
	local sum

	fresh "$1" 4M
	mkdir folder
	echo small >folder/small
	seq 700000 >/tmp/source
	expect_error 'No space left' dd if=/tmp/source of=large bs=64K
	expect_error 'No space left' dd if=/tmp/source of=direct bs=64K oflag=direct
	sync large
	(($(stat -c %s large) > 2500000))
	sum=$(head -c "$(stat -c %s large)" /tmp/source | cksum)
	cycle
	expect_eq "$(cksum <large)" "$sum"
	expect_error 'No space left' fallocate -l 1M large2
	truncate -s 1M large
	rm -r folder large*
	head -c 2500000 /tmp/source >again
	cycle
	finish
}

full_at_a_fault() {
	local status=0

	fresh 1.02 4M
	truncate -s 8M file
	syscalls fill file >/tmp/pages || status=$?
	expect_eq "$(kill -l "$status")" BUS
	sync file
	cycle
	expect_eq "$(tr -cd X <file | wc -c)" "$(tail -n 1 /tmp/pages)"
	(($(tail -n 1 /tmp/pages) * $(getconf PAGESIZE) > 2 << 20))
	finish
}

# set_table TARGET [ARGUMENT...]: what the device "faulty" does from now on.
set_table() {
	dmsetup load faulty --table "0 32768 $*"
	dmsetup --noudevsync resume --nolockfs faulty
}

# mount_faulty OPTIONS: mounts a volume with a synced file, on a device whose writes then fail.
mount_faulty() {
	format "$IMAGE" 2.50 16M
	attach "$IMAGE"
	dmsetup --noudevsync create faulty --table "0 32768 linear $LOOP 0"
	mount -t udf_rs -o "$1" /dev/dm-0 /mnt
	seq 9000 >/mnt/synced
	sync /mnt/synced
	set_table flakey "$LOOP" 0 0 9999 1 error_writes
}

is_read_only() {
	[[ $(</proc/mounts) == *' /mnt udf_rs '@(ro|*emergency_ro)* ]]
}

expect_recovery() {
	umount /mnt
	dmsetup --noudevsync remove faulty
	mount -t udf_rs "$LOOP" /mnt
	seq 9000 | cmp - /mnt/synced
	touch /mnt/new
	finish
}

content_error() {
	mount_faulty rw
	expect_error 'Input/output error' dd if=/dev/zero of=/mnt/synced bs=4K count=1 conv=notrunc,fsync
	expect_recovery
}

commit_error() {
	mount_faulty "$1"
	mkdir /mnt/folder
	expect_error 'Input/output error' sync /mnt/folder
	set_table linear "$LOOP" 0
	expect_error 'Input/output error' sync /mnt/folder
	expect_error 'Read-only' mkdir /mnt/other
	is_read_only
	expect_recovery
}

# Mounts a volume with a directory in which a change meets a damaged identifier.
meet_damage() {
	fresh 2.01
	mkdir broken
	touch broken/VICTIM{1..90}
	finish
	printf x | dd of="$LOOP" conv=notrunc,fsync status=none bs=1 \
		seek="$(grep -obUa VICTIM77 "$IMAGE" | tail -n 1 | cut -d: -f1)"
	mount -t udf_rs -o "$1" "$LOOP" /mnt
	echo earlier >/mnt/earlier
	expect_error 'needs cleaning' rm /mnt/broken/VICTIM1
}

damage_stops_writing() {
	meet_damage rw
	expect_error 'Read-only file system' touch /mnt/later
	eventually is_read_only
	umount /mnt
	mount -t udf_rs -o ro "$LOOP" /mnt
	expect_eq "$(</mnt/earlier)" earlier
}

damage_is_passed_over() {
	meet_damage errors=continue
	echo later >/mnt/later
	umount /mnt
	mount -t udf_rs -o ro "$LOOP" /mnt
	expect_eq "$(</mnt/earlier) $(</mnt/later)" 'earlier later'
}

unplugged() {
	local slot writers=() writer

	mkfs.udf_rs -q -r 2.50 "$DEV"
	mount -t udf_rs "$DEV" /mnt
	seq 100000 >/mnt/synced
	sync /mnt/synced
	writeload stress /mnt 2 100000000 &
	writers+=($!)
	while dd if=/dev/zero of=/mnt/large bs=1M count=16 conv=fsync status=none; do :; done &
	writers+=($!)
	eventually test -s /mnt/large

	exec 3</mnt/synced
	slot=$(readlink -f "/sys/block/${DEV##*/}/device/..")
	echo 1 >"$slot/remove"
	for writer in "${writers[@]}"; do
		wait "$writer" || true
	done
	expect_error 'Input/output error|Read-only' dd if=/dev/zero of=/mnt/new count=1 conv=fsync
	expect_error 'Input/output error' dd count=1 of=/dev/null <&3
	expect_error 'Input/output error' python3 -c 'import os; os.splice(3, os.pipe()[1], 1)'
	exec 3<&-
	umount /mnt

	echo 1 >/sys/bus/pci/rescan
	eventually compgen -G '/dev/vd?'
	mount -t udf_rs /dev/vd? /mnt
	seq 100000 | cmp - /mnt/synced
	umount /mnt
	fsck.udf_rs -n /dev/vd?
}

guest() {
	check "an idle volume is closed, with its data" idle_closes
	check "a volume that the C driver left open is made safe" left_open_by_c_driver
	check "1.02: a full volume refuses the write, and can be emptied" full 1.02
	check "2.50: a full volume refuses the write, and can be emptied" full 2.50
	check "a full volume gives SIGBUS at the fault" full_at_a_fault
	check "an error in writing content reaches fsync" content_error
	check "an error in a commit reaches fsync, and stops writing" commit_error rw
	check "errors=continue cannot go on after a failed commit" commit_error errors=continue
	check "damage makes the volume read-only" damage_stops_writing
	check "errors=continue goes on after damage" damage_is_passed_over
	check "unplugging the device in mid-write" unplugged
}

run_phase "$@"
