#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Each operation that changes files, through system calls. The volume must keep what it did.
# needs: timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

every_kind() {
	mkdir -p a/b gone
	echo text >a/file
	ln a/file a/b/twin
	ln -s ../a/./file a/link
	mkfifo fifo
	mknod character c 1 3
	mknod block b 259 70000
	chown 1234:5678 a/file
	chmod 6751 a/file
	chmod 1777 a/b
	touch -d '2001-02-03 04:05:06.789012 UTC' a/file
	rmdir gone
	expect_error 'not empty' rmdir a
	cycle
	expect_eq "$(stat -c '%a %u:%g %h %.6Y' a/file)" '6751 1234:5678 2 981173106.789012'
	expect_eq "$(stat -c '%F %t:%T %h' character block fifo a)" \
		$'character special file 1:3 1\nblock special file 103:11170 1\nfifo 0:0 1\ndirectory 0:0 3'
	expect_eq "$(readlink a/link)" ../a/./file
	rm a/file
	expect_eq "$(<a/b/twin)" text
}

renames() {
	mkdir -p left/folder right
	echo one >left/one
	echo two >right/two
	echo old >target
	cycle
	expect_error 'File exists' syscalls rename noreplace target renamed left/one right/two
	syscalls rename exchange left/one right/two left/folder renamed
	expect_eq "$(<left/one) $(<right/two) $(<left/folder)" 'two one old'
	mv left/one right/two
	expect_eq "$(<right/two)" two
	expect_eq "$(echo ./* ./*/*)" './left ./renamed ./right ./left/folder ./right/two'
}

nameless() {
	local free

	seq 9000 | syscalls tmpfile linked
	seq 9000 | cmp - linked
	sync -f .
	free=$(stat -fc %f .)
	seq 50000 >open
	exec 3<open
	exec 4>>open
	rm open
	echo last >&4
	sync -f .
	(($(stat -fc %f .) < free))
	expect_eq "$(tail -n 2 <&3)" $'50000\nlast'
	exec 3<&- 4>&-
	sync -f .
	expect_eq "$(stat -fc %f .)" "$free"
}

# expect_allocated FILE SIZE KIB
expect_allocated() {
	sync "$1"
	expect_eq "$(stat -c '%s %b' "$1")" "$2 $(($3 * 2))" "$1"
}

holes() {
	truncate -s 5G sparse
	dd if=/dev/urandom of=sparse bs=4K seek=1M count=1 conv=notrunc status=none
	expect_allocated sparse $((5 << 30)) 4
	truncate -s 1M sparse
	expect_allocated sparse $((1 << 20)) 0

	fallocate -l 64K file
	fallocate --keep-size -l 128K file
	expect_allocated file 65536 128
	cmp -n 65536 file /dev/zero
	seq 20000 >/tmp/expected
	dd if=/tmp/expected of=file conv=notrunc bs=64K status=none
	fallocate --punch-hole -o 4000 -l 12500 file
	expect_allocated file 108894 116
	fallocate --zero-range -o 30000 -l 9000 file
	expect_allocated file 108894 116
	fallocate --punch-hole -o 4000 -l 12500 /tmp/expected
	fallocate --punch-hole -o 30000 -l 9000 /tmp/expected
	cycle
	cmp file /tmp/expected
	expect_allocated file 108894 116
}

# Preallocated blocks hold dirty pages that lie beyond the size on the medium.
hole_before_dirty_pages() {
	: >file
	fallocate --keep-size -l 1M file
	echo kept | dd of=file bs=1K seek=900 conv=notrunc status=none
	fallocate --punch-hole -o 8K -l 8K file
	cycle
	expect_eq "$(tail -c 5 file)" kept
}

embedding() {
	local free

	mkdir folder
	echo small >folder/file
	sync -f .
	free=$(stat -fc %f .)
	expect_match "$(filefrag -v folder/file)" inline
	seq 3000 >>folder/file
	touch folder/{1..60}
	cycle
	[[ $(filefrag -v folder/file) != *inline* ]]
	expect_eq "$(head -n 2 folder/file)" $'small\n1'
	rm folder/*
	echo small >folder/file
	sync -f .
	expect_eq "$(stat -fc %f .)" "$free"
}

mapped() {
	echo abcdef >small
	truncate -s 100K sparse
	syscalls store small 1 3
	syscalls store sparse 0 70000 70001
	cycle
	expect_eq "$(<small) $(tr -d '\0' <sparse)" 'aXcXef XXX'
}

attributes() {
	local large

	printf -v large %03000d 7
	mkdir folder
	echo content >file
	for name in user.small trusted.small security.small user.gone trusted.gone; do
		setfattr -n "$name" -v "of $name" file
	done
	setfattr -n user.large -v "$large" file
	setfattr -n trusted.large -v "$large" file
	setfattr -x user.gone file
	setfattr -x trusted.gone file
	setfacl -m u:1234:r,o::- file
	setfacl -d -m g:99:rwx folder
	cycle
	expect_eq "$(getfattr -dm '^(user|trusted|security)' file)" "# file: file
security.small=\"of security.small\"
trusted.large=\"$large\"
trusted.small=\"of trusted.small\"
user.large=\"$large\"
user.small=\"of user.small\""
	expect_eq "$(setpriv --reuid 1234 --regid 9 --clear-groups cat file)" content
	expect_error denied setpriv --reuid 1235 --regid 9 --clear-groups cat file
	touch folder/heir
	cycle
	expect_match "$(getfacl -n folder/heir)" group:99:rwx
}

large_stream() {
	echo content >file
	seq 100000 | syscalls put_stream file fork
	cycle
	expect_match "$(getfattr file)" user.fork
	expect_error 'too long' getfattr -n user.fork file
	syscalls get_stream file fork | cmp - <(seq 100000)
}

# What a copy of the device holds at this moment.
expect_on_device() {
	rm -rf /tmp/taken
	udfctl extract "$IMAGE" /tmp/taken "$1"
	expect_eq "$(</tmp/taken/"$1")" "$2"
}

syncs() {
	echo one >one && sync one
	expect_on_device one one
	echo two >>one && sync --data one
	expect_on_device one $'one\ntwo'
	echo three >three && sync -f .
	expect_on_device three three
	echo four | dd of=four oflag=sync status=none
	expect_on_device four four
}

freeze() {
	echo before >before
	fsfreeze -f /mnt
	echo after >after &
	fsck.udf_rs -n "$IMAGE" || { fsfreeze -u /mnt && false; }
	[[ ! -e after ]] || { fsfreeze -u /mnt && false; }
	fsfreeze -u /mnt
	wait $!
	expect_eq "$(<before) $(<after)" 'before after'
}

remount() {
	seq 5000 >first
	mount -o remount,ro /mnt
	fsck.udf_rs -n "$IMAGE"
	expect_error 'Read-only file system' touch second
	mount -o remount,rw /mnt
	seq 5000 >second
	cmp first second
}

trim() {
	local used

	seq 500000 >kept
	seq 500000 >deleted
	sync -f .
	used=$(stat -c %b "$IMAGE")
	rm deleted
	fstrim /mnt
	(($(stat -c %b "$IMAGE") < used - 6000))
	cycle
	seq 500000 | cmp - kept
}

label() {
	expect_eq "$(syscalls label /mnt 'Новая метка')" $'LinuxUDF\nНовая метка'
	cycle
	expect_match "$(LC_ALL=C.UTF-8 udfinfo "$IMAGE")" $'\nlabel=Новая метка\n'
}

nfs_handles() {
	local handles

	mkdir -p a/b
	echo kept >a/kept
	echo deleted >a/deleted
	mapfile -t handles < <(syscalls handles a/b a/kept a/deleted)
	mv a moved
	rm moved/deleted
	echo successor >successor
	finish
	mount -t udf_rs "$LOOP" /mnt
	expect_eq "$(syscalls revive /mnt "${handles[@]}")" $'/mnt/moved/b\nkept\nStale file handle'
}

idmapped() {
	chmod 777 .
	mkdir -p /tmp/mapped
	syscalls idmap /mnt /tmp/mapped '0 1000 100'
	setpriv --reuid 1005 --regid 1006 --clear-groups touch /tmp/mapped/file
	expect_eq "$(stat -c %u:%g /tmp/mapped/file file)" $'1005:1006\n5:6'
	umount /tmp/mapped
}

# layout MKFS_OPTIONS MOUNT_OPTIONS
layout() {
	# shellcheck disable=SC2086 # a list of options
	format "$IMAGE" 2.01 16M $1
	attach "$IMAGE"
	mount -t udf_rs -o "$2" "$LOOP" /mnt
	writeload stress /mnt 1 150
	cycle
	finish
}

metadata_grows() {
	fresh 2.50 32M
	mkdir many
	(cd many && seq 4000 | xargs touch)
	finish
	mount -t udf_rs "$LOOP" /mnt
	expect_eq "$(find /mnt/many | wc -l)" 4001
	rm -r /mnt/many
	finish
}

write_protected() {
	format "$IMAGE" 2.01 4M "$@"
	cp "$IMAGE" original
	expect_error 'protect|read-only' mount -t udf_rs -w -o loop "$IMAGE" /mnt
	mount_image "$IMAGE"
	expect_error 'Read-only file system' touch /mnt/file
	expect_error 'protect|read-only' mount -o remount,rw /mnt
	umount /mnt
	cmp original "$IMAGE"
}

block_map() {
	local block
	seq 9000 >file
	echo embedded >small
	block=$(syscalls map_block file 3)
	dd if="$LOOP" of=/tmp/block iflag=direct bs=2048 skip="$block" count=1 status=none
	cmp -n 2048 /tmp/block file 0 $((3 * 2048))
	expect_eq "$(syscalls map_block file 99) $(syscalls map_block small 0)" '0 0'
}

pages_swapped() {
	awk '$1 == "pswpout" { print $2 }' /proc/vmstat
}

swap_file() {
	local before
	seq 9000 >neighbour
	truncate -s 4M sparse
	fallocate -l 4M file
	chmod 600 sparse file
	mkswap -q sparse
	mkswap -q file
	expect_error 'holes|Invalid argument' swapon sparse
	swapon file
	trap 'swapoff /mnt/file' EXIT
	before=$(pages_swapped)
	syscalls page_out 2
	(($(pages_swapped) > before))
	expect_error 'Text file busy' truncate -s 0 file
	trap - EXIT
	swapoff file
}

no_swap_on_packets() {
	format "$IMAGE" 2.01 16M -m cdrw
	mount_image "$IMAGE"
	head -c 1M /dev/zero >/mnt/file
	mkswap -q /mnt/file
	expect_error 'Invalid argument' swapon /mnt/file
}

guest() {
	for revision in 1.02 2.50; do
		check "$revision: every kind of file, its owner, mode and times" on "$revision" every_kind
		check "$revision: rename, without replacing and exchanging" on "$revision" renames
		check "$revision: O_TMPFILE, and files unlinked while open" on "$revision" nameless
		check "$revision: truncate, holes and fallocate" on "$revision" holes
		check "$revision: extended attributes and ACLs" on "$revision" attributes
	done
	check "a hole before dirty pages" on 2.01 hole_before_dirty_pages
	check "small files and directories move out of their entry" on 2.01 embedding
	check "shared writable mappings" on 1.02 mapped
	check "a stream larger than an attribute" on 2.50 large_stream
	check "fsync, fdatasync, syncfs and O_SYNC" on 2.50 syncs
	check "freeze" on 2.50 freeze
	check "remount" on 2.50 remount
	check "FITRIM" on 2.50 trim
	check "the label ioctls" on 2.50 label
	check "FIBMAP" on 2.01 block_map
	check "a swap file" on 2.50 swap_file
	check "no swap file on sparable media" no_swap_on_packets
	check "NFS handles" on 2.50 nfs_handles
	check "idmapped mounts" on 2.01 idmapped
	check "a space table and short descriptors" layout "--space unalloctable" shortad
	check "a freed-space bitmap, without embedding" layout "--space freedbitmap" noadinicb
	check "a freed-space table on 1.50" layout "-r 1.50 --space freedtable" longad
	check "2.60 with a shared mirror" layout "-r 2.60 -b 4096 --metadata shared" rw
	check "the metadata partition grows" metadata_grows
	check "a write-protect flag" write_protected --read-only
	check "a read-only partition" write_protected -m dvd
}

run_phase "$@"
