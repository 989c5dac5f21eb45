#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What a full volume promises.
# needs: timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

LAYOUTS[bdre]="-m bdre -b 2048"
LAYOUTS[vat]="-m dvd+r -b 2048"
LAYOUTS[pow]="-m bdr --pow -b 2048"

full() {
	python3 -IS "$TESTS/selftests/common/full.py" "$@"
}

# Reservations live in memory, so the promises must also hold in a new mount.
fill_and_remount() {
	full fill
	finish
	mount -t udf_rs "$LOOP" /mnt
	cd /mnt || return
	full fill
}

needs_no_space() {
	fresh "$1" 4M
	mkdir from to
	echo old | tee patched mapped rewritten from/moved >/dev/null
	seq 20000 >large
	setfattr -n user.long -v "$(printf %05000d 1)" large
	setfattr -n trusted.long -v "$(printf %05000d 1)" large
	fill_and_remount
	expect_error 'No space left' dd if=/dev/zero of=filler bs=4K count=1 oflag=append conv=notrunc

	printf n | dd of=patched conv=notrunc,fsync status=none
	full store mapped 1
	echo 'a longer text' >rewritten
	truncate -s 8 rewritten
	seq 20000 | tr 1 2 >large
	mv from/moved from/renamed
	mv from/renamed to/
	setfattr -n user.long -v "$(printf %05000d 2)" large
	setfattr -n trusted.long -v "$(printf %05000d 2)" large
	cycle
	expect_eq "$(cat patched mapped to/renamed rewritten)" $'nld\noXd\nold\na longer'
	seq 20000 | tr 1 2 | cmp - large
	finish
}

# The descriptors are longer than the margin, so they cannot be copied. Any one changed block may
# be all that a power cut lets through.
cut_is_safe() {
	local block changed

	fresh 1.02 3M
	full scatter file 4000
	cp file /tmp/expected
	fill_and_remount
	sync -f .
	cp "$IMAGE" /tmp/before.img
	fallocate --punch-hole --offset 0 --length 20K file
	cycle
	finish
	changed=$(cmp -l /tmp/before.img "$IMAGE" | awk '{ print int(($1 - 1) / 512) }' | uniq) ||
		[[ $changed ]]
	(($(wc -l <<<"$changed") < 12)) || fail "the whole chain was rewritten"
	for block in $changed; do
		cp /tmp/before.img /tmp/cut.img
		dd if="$IMAGE" of=/tmp/cut.img skip="$block" seek="$block" count=1 conv=notrunc status=none
		mount_image /tmp/cut.img ro
		cmp --ignore-initial 20K /mnt/file /tmp/expected
		umount /mnt
	done
	FS=udf mount_image "$IMAGE" ro
	cmp --ignore-initial 20K /mnt/file /tmp/expected
	cmp --bytes 20K /mnt/file /dev/zero
}

accepted_is_recorded() {
	local accepted

	fresh "$1" 12M
	expect_error 'No space left' fallocate --keep-size --length 20M "$(mktemp -p .)"
	accepted=$(full overcommit)
	finish
	mount -t udf_rs -o ro "$LOOP" /mnt
	expect_eq "$(tr -cd a </mnt/accepted | wc -c)" "$accepted"
}

preallocated_in_any_order() {
	fresh "$1" 8M
	head -c 6M /dev/urandom >/tmp/source
	fallocate --length 6M file
	fill_and_remount
	full shuffle /tmp/source file
	finish
	FS=udf mount_image "$IMAGE" ro
	cmp /mnt/file /tmp/source
}

metadata_follows_the_files() {
	local blank

	fresh "$1" "$2"
	blank=$(stat -f -c %a .)
	full crowd
	ls files >/tmp/names
	finish
	FS=udf mount_image "$IMAGE" ro
	find /mnt/files -type f -printf '%f\n' | sort | cmp - <(sort /tmp/names)
	umount /mnt
	mount -t udf_rs "$LOOP" /mnt
	rm -r /mnt/files
	sync -f /mnt
	(($(stat -f -c %a /mnt) > blank * 9 / 10))
	finish
}

guest() {
	local layout

	for layout in 1.02 2.01 2.50; do
		check "$layout: what needs no new space is not refused" needs_no_space "$layout"
	done
	check "a file of many extents is changed safely" cut_is_safe
	for layout in vat pow; do
		check "$layout: what write accepted is recorded" accepted_is_recorded "$layout"
	done
	for layout in 1.02 2.50; do
		check "$layout: preallocated blocks can be written in any order" \
			preallocated_in_any_order "$layout"
	done
	check "2.50: files can be made until it is full" metadata_follows_the_files 2.50 2M
	check "bdre: files can be made until it is full" metadata_follows_the_files bdre 8M
}

run_phase "$@"
