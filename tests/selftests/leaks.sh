#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Loading, mounting, failing to mount, unmounting and unloading give back all that they take.
#
# The slab allocator keeps the stack that allocated each live object. Once the module is
# unloaded, its frames in those stacks have no symbol.
# needs: append=slab_debug=U,kmalloc-*,buffer_head,inode_cache,udf_rs* timeout=1200
. "$(dirname "$0")/lib.sh"

ROUNDS=4
SOUND=(udf-{vat,metadata-on-sparable,damaged} iso-damaged packed)
REFUSED=(udf-{no-anchor,no-vat,no-root,root-is-a-file})

prepare() {
	sample-volume --here "${SOUND[@]:0:4}" "${REFUSED[@]}" ecma-set-{1,2,3}
	mkdir folder
	seq 30000 >folder/text
	xorriso -outdev packed.img -map folder / -set_filter_r --zisofs /
	mkudffs --new-file written.img 8192
}

# Prints the live objects and vmalloc areas whose allocation has a frame that matches $1.
live() {
	awk -v frame="$1" '
		FILENAME ~ /vmallocinfo/ { if ($3 ~ frame || $4 ~ frame) { total++; print >"traces" }; next }
		/age=/ { count = $1; head = FILENAME " " $0; next }
		$0 ~ frame && count { total += count; count = 0; print head >"traces" }
		END { print total + 0 }
	' /sys/kernel/debug/slab/*/alloc_traces /proc/vmallocinfo
}

round() {
	local name
	insmod "$MODULE"
	for name in "${SOUND[@]}"; do
		mount -t udf_rs -o ro,iocharset=iso8859-1 "${loops[$name]}" /mnt
		fsprobe dump /mnt >/dev/null 2>&1
		umount /mnt
	done
	for name in "${REFUSED[@]}"; do
		expect_error "$INVALID_MOUNT" mount -t udf_rs -o ro,iocharset=iso8859-1 "${loops[$name]}" /mnt
	done
	name=ro,device=${loops[ecma-set-1]}
	expect_error "$INVALID_MOUNT" mount -t udf_rs -o "$name,unknown" "${loops[ecma-set-3]}" /mnt
	expect_error "$INVALID_MOUNT" mount -t udf_rs -o "$name" "${loops[ecma-set-3]}" /mnt
	mount -t udf_rs -o "$name,device=${loops[ecma-set-2]}" "${loops[ecma-set-3]}" /mnt
	umount /mnt

	mount -t udf_rs "${loops[written]}" /mnt
	rm -rf /mnt/folder
	cp -a "$DATA/folder" /mnt
	mount -o remount,ro /mnt
	"$@"
	umount /mnt
	rmmod udf_rs
}

# KASAN holds freed objects in quarantine, where they look alive until their cache is shrunk.
shrink_caches() {
	local cache
	echo 3 >/proc/sys/vm/drop_caches
	for cache in /sys/kernel/debug/slab/*; do
		echo 1 >"/sys/kernel/slab/${cache##*/}/shrink"
	done
}

is_visible() {
	(($(live udf_rs) > 10)) || fail "the traces do not show what the module holds"
}

leaks_nothing() {
	local -A loops
	local name before after index
	for name in "${SOUND[@]}" "${REFUSED[@]}" ecma-set-{1,2,3} written; do
		attach "$DATA/$name.img"
		loops[$name]=$LOOP
	done
	rmmod udf_rs
	# The first round also fills the kernel's own pools.
	round is_visible
	shrink_caches
	before=$(live '^ *0xffffffff')
	for ((index = 0; index < ROUNDS; index++)); do
		round true
	done
	shrink_caches
	after=$(live '^ *0xffffffff')
	((after - before < ROUNDS)) || fail "$before objects became $after: $(<traces)"
}

guest() {
	check "a loop of loads and mounts leaks nothing" leaks_nothing
}

run_phase "$@"
