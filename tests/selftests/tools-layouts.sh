#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Each layout of mkfs.udf_rs is read back by the drivers, and what the C driver
# writes to it raises no alarm in fsck.udf_rs.
# needs: timeout=1500
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"

# These belong to the filesystem that holds the tree.
DUMP_FIELDS=(-dirsize -blocks -atime -ctime)

# each_layout FUNCTION: calls it with each name, its readers and its options.
each_layout() {
	local words
	while read -ra words; do
		[[ ${words[0]} == '#'* ]] || "$1" "${words[@]}"
	done <"$TESTS/selftests/common/layouts.txt"
}

make_volume() {
	mkfs.udf_rs --quiet --from src "${@:3}" "$1.img"
	[[ $2 != *K* ]] || mkfs.udf_rs --quiet "${@:3}" "$1.written" 8000
}

prepare() {
	local size
	mkdir -p src/{many,void,a/b}
	for size in 0 1 296 297 512 1832 1833 2048 3880 3881 4097 300000; do
		head -c "$size" <(seq 100000) >"src/a/$size"
	done
	touch src/many/name-{10..99} 'src/日本語 é'
	ln src/a/4097 src/a/b/twin
	ln -s ../a/./512 src/many/link
	mkfifo src/fifo
	chmod 4751 src/a/1
	find src -exec touch --no-dereference --date @1234567890 {} +
	fsprobe dump src "${DUMP_FIELDS[@]}" >expected
	each_layout make_volume
	mkudffs --new-file mkudffs.written 8000 >/dev/null
	tar cf src.tar -C src .
}

# Processes are dear here, and busybox's cost a fifth of util-linux's.
# reads_back NAME TYPE [OPTIONS]
reads_back() {
	local fields=("${DUMP_FIELDS[@]}")
	[[ $2 != iso9660 ]] || fields+=(-listed)
	busybox mount -t "$2" -o "ro,loop${3:+,$3}" "$DATA/$1.img" /mnt
	fsprobe dump /mnt "${fields[@]}" >found
	busybox umount -d /mnt
	if [[ $2 == iso9660 ]]; then
		# isofs gives each name of a file its own inode.
		sed -E 's/ same=[^ ]*//' found "$DATA/expected" | sort | uniq --unique >differing
		expect_silent cat differing
	else
		same_files "$DATA/expected" found
	fi
}

# In a folder on the host it does the same, for comparison.
change() {
	cd "$1"
	mkdir -p new/{x,y}
	cp a/300000 a/297 new/x
	echo more >>a/296
	truncate -s 100000 a/1 a/300000
	ln a/512 new/link
	mv a/b many/name-2? new/y
	rm -r void many/name-[4-6]?
	cd /
}

c_driver_writes() {
	busybox mount -t udf -o loop "$DATA/$1.written" /mnt
	busybox tar xf "$DATA/src.tar" -C /mnt
	change /mnt
	busybox umount -d /mnt
}

check_in_guest() {
	check "$1: udf_rs reads it back" reads_back "$1" udf_rs
	[[ $2 != *[kK]* ]] || check "$1: the C driver reads it back" reads_back "$1" udf
	[[ $2 != *K* ]] || check "$1: the C driver writes to it" c_driver_writes "$1"
	[[ $1 != bridge* ]] || check "$1: isofs reads it back" reads_back "$1" iso9660
}

guest() {
	each_layout check_in_guest
	check "mkudffs: the C driver writes to it" c_driver_writes mkudffs
}

is_clean_and_whole() {
	fsck.udf_rs -n "$DATA/$1.written"
	udfctl extract "$DATA/$1.written" found
	cp -a "$DATA/src" expected
	(change expected)
	diff -r --no-dereference --exclude fifo expected found
}

check_on_host() {
	[[ $2 != *K* ]] || check "$1: the C driver writes to it, and fsck agrees" is_clean_and_whole "$1"
}

no_alarm_on_foreign_volumes() {
	local packed
	need_images
	for packed in "$UDF_RS_IMAGES"/*.img.xz; do
		xz --decompress --stdout "$packed" >volume
		echo "$packed"
		fsck.udf_rs -n volume
		udfctl info volume
		udfctl map volume
		udfctl ls -lR volume
	done
}

verify() {
	each_layout check_on_host
	check_on_host mkudffs K
	check "other systems' volumes raise no alarm" no_alarm_on_foreign_volumes
}

run_phase "$@"
