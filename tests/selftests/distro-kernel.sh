#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What needs tracing, or C drivers that are modules: tracepoints, the stack, and drop_in.
# needs: kernel=debian memory=512 disks=64M append=randomize_kstack_offset=off
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"
. "$(dirname "$0")/common/optical.sh"

TRACING=/sys/kernel/tracing
# Half of the stack of x86-64, less the 1 KiB that the kernel may add at random. Here it adds none.
STACK_LIMIT=$((8192 - 1024))

prepare() {
	prepare_layouts 8 plain
	mkdir tree
	echo text >tree/file
	genisoimage -quiet -R -udf -o bridge.img tree
}

companion() {
	exec drive-emulator serve 512
}

traces() {
	local trace number

	new_disc dvd+rw
	attach_layout plain
	echo 1 >"$TRACING/events/udf_rs/enable"
	mount_layout plain "$LOOP"
	add_synced
	number=$(stat -c %i /mnt/synced)
	rm /mnt/synced
	umount /mnt
	mount_rw "$DRIVE"
	add_synced
	umount /mnt
	echo 0 >"$TRACING/events/udf_rs/enable"
	trace=$(<"$TRACING/trace")
	expect_match "$trace" "udf_rs_map: dev 7,[0-9]+ ino $number intent write offset 0 length [0-9]+ type delayed"
	expect_match "$trace" "udf_rs_map: dev 7,[0-9]+ ino $number intent writeback .* address [1-9]"
	expect_match "$trace" 'udf_rs_allocate: dev 7,[0-9]+ partition 0 block [0-9]+ count 213'
	expect_match "$trace" 'udf_rs_free: dev 7,[0-9]+ partition 0 block [0-9]+ count 21[34]'
	expect_match "$trace" 'udf_rs_commit_start: dev 11,0.*udf_rs_commit_end: dev 11,0 error 0'
	expect_match "$trace" 'udf_rs_drive_command: dev 11,0 command 2a [0-9a-f ]+ length [1-9][0-9]* residue 0 result 0'
}

# Private files in an encrypted partition, on dm-crypt, on dm-linear, on a disk.
stack_has_room() {
	local sectors key depth

	sectors=$(<"/sys/block/${DEV#/dev/}/size")
	dmsetup --noudevsync create lower --table "0 $sectors linear $DEV 0"
	dmsetup --noudevsync create upper --table \
		"0 $sectors crypt aes-xts-plain64 $(printf %064x 12345) 0 /dev/dm-0 0 2 no_read_workqueue no_write_workqueue"
	mkfs.udf_rs -q --force --secure --encrypt -b 2048 --key-file "$DATA/key" /dev/dm-1 4000
	udfctl key add --key-file "$DATA/key" /dev/dm-1
	key=$(udfctl key new --key-file "$DATA/key")
	echo 1 >/proc/sys/kernel/stack_tracer_enabled
	echo 0 >"$TRACING/stack_max_size"
	mount -w -t udf_rs /dev/dm-1 /mnt
	udfctl protect --key "$key" --private --integrity /mnt
	mkdir -p /mnt/{one/inner,other}
	setfacl -d -m u:1002:rw /mnt/one
	cp "$DATA/synced" /mnt/one/inner/file
	setfattr -n user.note -v text /mnt/one/inner/file
	umount /mnt
	# From here on, each step has to go to the device.
	mount -w -t udf_rs -o sync /dev/dm-1 /mnt
	mv /mnt/one/inner /mnt/other
	cmp "$DATA/synced" /mnt/other/inner/file
	echo 3 >/proc/sys/vm/drop_caches
	echo more >>/mnt/other/inner/file
	cp "$DATA/synced" /mnt/one/new
	syscalls rename whiteout /mnt/one/new /mnt/other/inner/file
	truncate -s 5000 /mnt/other/inner/file
	rm -r /mnt/other
	umount /mnt
	echo 0 >/proc/sys/kernel/stack_tracer_enabled
	depth=$(<"$TRACING/stack_max_size")
	echo "# the deepest stack had $depth bytes" >"$DATA/depth"
	cat "$TRACING/stack_trace"
	((depth > 2048 && depth < STACK_LIMIT))
}

# serves TYPE MAGIC
serves() {
	mount -t "$1" -o ro "$LOOP" /mnt
	expect_eq "$(stat -f -c %t /mnt) $(</mnt/file)" "$2 text"
	[[ -e /sys/fs/$(interfaces identity /mnt | cut -d ' ' -f 2)/revision ]]
	umount /mnt
}

drops_in() {
	attach "$DATA/bridge.img"
	rmmod udf_rs udf
	insmod "$MODULE" drop_in=3
	expect_match "$(take_log)" 'another driver has the type iso9660'
	serves udf 15013346
	rmmod udf_rs isofs
	insmod "$MODULE" drop_in=2
	serves iso9660 9660
	serves udf_rs 15013346
	expect_error '^$' grep -w udf /proc/filesystems
	rmmod udf_rs
	[[ ! -L /sys/fs/iso9660 ]]
}

guest() {
	mount -t tracefs none "$TRACING"
	check "tracepoints" traces
	check "the deepest stack is under half of the kernel's" stack_has_room
	[[ ! -e $DATA/depth ]] || cat "$DATA/depth"
	check "drop_in serves udf and iso9660" drops_in
}

run_phase "$@"
