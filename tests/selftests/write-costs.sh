#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the device is asked to do for work whose cost could grow. Nothing here is timed.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

# Places in /sys/block/*/stat.
SECTORS_READ=2
FLUSHES=15

# at_most LIMIT COUNTER COMMAND...: the command and a sync raise that counter of $LOOP so much.
at_most() {
	local before after stat=/sys/block/${LOOP#/dev/}/stat
	sync -f /mnt
	read -ra before <"$stat"
	"${@:3}"
	sync -f /mnt
	read -ra after <"$stat"
	((after[$2] > before[$2] && after[$2] - before[$2] <= $1)) ||
		fail "the counter rose by $((after[$2] - before[$2])), and should by 1 to $1"
}

# for_each STATEMENTS: runs them in Python for i from 0 to 199.
for_each() {
	python3 -IS -c "from os import *
for i in range(200): $1"
}

renames() {
	fresh "$1"
	mkdir all
	for_each "mkdir(f'old{i}'); mknod(f'old{i}/a'); mknod(f'old{i}/b')"
	at_most 20 "$FLUSHES" for_each "mkdir(f'new{i}'); rename(f'old{i}/a', f'new{i}/a')"
	at_most 20 "$FLUSHES" for_each "rename(f'old{i}/b', f'all/{i}'); rmdir(f'old{i}')"
	at_most 20 "$FLUSHES" for_each "mkdir(f'all/d{i}'); rename(f'all/{i}', f'all/d{i}/b')"
	at_most 20 "$FLUSHES" for_each "rename(f'all/d{i}/b', f'all/{i}'); rmdir(f'all/d{i}')"
	cycle
	expect_eq "$(find . -type f | wc -l)" 400
}

# The bitmap has 16 MiB, of which 12 say that blocks are used.
first_write() {
	fresh 1.02 64G
	fallocate -l 48G old
	cd / && umount /mnt
	mount -t udf_rs "$LOOP" /mnt
	at_most 4096 "$SECTORS_READ" dd if=/dev/zero of=/mnt/new bs=1M count=5 status=none
	finish
}

# As SQLite does after it has synced a new journal.
unchanged_directory() {
	fresh 2.01
	at_most 4 "$FLUSHES" for_each "fsync(open('.', O_RDONLY))"
	finish
}

blank_room() {
	local before after

	truncate -s 8G vat.img
	mkfs.udf_rs -q --force --media-type dvdr vat.img
	attach vat.img
	mount -t udf_rs "$LOOP" /mnt
	dd if=/dev/zero of=/mnt/zeros bs=1M count=20 status=none
	umount /mnt
	read -ra before <"/sys/block/${LOOP#/dev/}/stat"
	mount -t udf_rs "$LOOP" /mnt
	read -ra after <"/sys/block/${LOOP#/dev/}/stat"
	((after[SECTORS_READ] - before[SECTORS_READ] <= 32768))
	cmp /mnt/zeros <(head -c 20M /dev/zero)
}

guest() {
	check "renames share their flushes" renames 2.01
	check "renames share their flushes with a metadata partition" renames 2.50
	check "the first write reads little of the bitmap" first_write
	check "syncing an unchanged directory sends no flush" unchanged_directory
	check "a mount passes over the blank room after a VAT, and not over zeros" blank_room
}

run_phase "$@"
