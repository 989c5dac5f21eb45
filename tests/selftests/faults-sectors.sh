#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A sector that is unreadable or damaged costs what it holds, and nothing else.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

# Far enough into the file for read-ahead to use large folios.
BAD=$((1536 * 1024 + 65536))

prepare() {
	prepare_layouts 4 protected
	mkdir tree
	head -c 2M /dev/urandom >tree/film
	# With a checksum, the first write to fail would be that of the commit that voids it.
	mkfs.udf_rs -q -b 2048 --no-checksums --from tree udf.img 4096
	mkfs.udf_rs -q -b 512 --from tree small-blocks.img 16384
	genisoimage -quiet -R -o iso.img tree
}

sectors() {
	python3 -IS "$TESTS/selftests/common/sectors.py" "$@"
}

# spoil_sector SECTOR [SECTOR_SIZE]: a sector of $FAULTY, counted in 512 bytes, cannot be read.
spoil_sector() {
	need_dust
	set_fault dust "${2:-512}"
	dmsetup message faulty 0 addbadblock $(($1 * 512 / ${2:-512}))
	dmsetup message faulty 0 enable
}

errors() {
	echo "$(<"/sys/fs/udf_rs/${FAULTY#/dev/}/errors_$1")"
}

# has_io_errors COUNT: there have been more than that.
has_io_errors() {
	(($(errors io) > $1))
}

# mount_film IMAGE SECTOR_SIZE OPTIONS
mount_film() {
	cp "$DATA/$1.img" "$IMAGE"
	cp "$DATA/tree/film" .
	attach "$IMAGE" "$2"
	make_faulty
	spoil_sector "$(sectors find "$IMAGE" film "$BAD")" "$2"
	blockdev --setra 2048 "$FAULTY"
	mount -t udf_rs -o "$3" "$FAULTY" /mnt
}

# costs_a_page IMAGE SECTOR_SIZE WAY...
costs_a_page() {
	local way before lost

	mount_film "$1" "$2" ro
	for way in "${@:3}"; do
		dd if=/mnt/film iflag=nocache count=0 status=none
		before=$(errors io)
		take_log >/dev/null
		lost=$(sectors lost "$way" /mnt/film film)
		expect_eq "$lost" "$BAD" "$way"
		soon has_io_errors "$before"
		[[ $way != "$3" ]] || expect_match "$(take_log)" 'udf_rs .*I/O error'
	done
	expect_error 'Input/output error' dd if=/mnt/film of=part bs=1M
	expect_eq "$(stat -c %s part)" "$BAD" "what a long read gives"
	dmsetup message faulty 0 disable
	cmp film /mnt/film
	expect_eq "$(errors damage)" 0
}

# A large folio that could not be read has had a part written to.
keeps_dirty_neighbours() {
	local file lost

	mount_film udf 512 rw
	expect_error 'Input/output error' dd if=/mnt/film of=/dev/null bs=64K count=26
	dd if=/mnt/film iflag=nocache count=0 status=none
	dd if=/mnt/film of=/dev/null bs=64K count=16 status=none
	for file in film /mnt/film; do
		dd if="$DATA/synced" of="$file" bs=4K count=1 seek=$((BAD / 4096 + 1)) conv=notrunc status=none
	done
	lost=$(sectors lost read /mnt/film film)
	expect_eq "$lost" "$BAD"
	dmsetup message faulty 0 disable
	umount /mnt
	mount -t udf_rs -o ro "$FAULTY" /mnt
	cmp film /mnt/film
}

counts_failed_overwrites() {
	mount_film udf 512 rw
	set_fault flakey 0 9999 1 error_writes
	take_log >/dev/null
	expect_error 'Input/output error' dd if=film of=/mnt/film bs=4K count=1 conv=notrunc,fdatasync
	soon has_io_errors 0
	expect_match "$(take_log)" 'I/O error writing from byte 0'
}

stranger() {
	setpriv --reuid 1002 --regid 1002 --clear-groups "$@"
}

# with_attributes MKFS_OPTION...: $IMAGE gets a program of another user's, which a stranger may run.
# Its ACL is too long for its entry, and it has a stream.
with_attributes() {
	format "$IMAGE" 1.02 4M -r 2.01 "$@"
	mount_image "$IMAGE"
	printf '#!/bin/sh\necho ran\n' >/mnt/program
	chown 1001:1001 /mnt/program
	chmod 750 /mnt/program
	setfacl -m "$(seq -s, -f u:%g:rx 1002 1070)" /mnt/program
	setfattr -n user.note -v text /mnt/program
	expect_eq "$(stranger /mnt/program)" ran
	umount /mnt
}

# root_gets_content FILE_TYPE STRANGER [MKFS_OPTION...]
root_gets_content() {
	with_attributes "${@:3}"
	sectors spoil "$IMAGE" "$1"
	mount_image "$IMAGE"
	expect_eq "$(/mnt/program)" ran
	if [[ $2 == refused ]]; then
		expect_error 'needs cleaning' stranger cat /mnt/program
		expect_error 'needs cleaning' getfacl /mnt/program
	fi
	expect_error 'needs cleaning' getfattr -d /mnt/program
	echo 'echo more' >>/mnt/program
	umount /mnt
	mount_image "$IMAGE" ro
	expect_eq "$(/mnt/program)" $'ran\nmore'
}

plain_file_on_secure_volume() {
	format "$IMAGE" 2.01 4M --secure
	mount_image "$IMAGE"
	echo text >/mnt/file
	setfattr -n user.note -v text /mnt/file
	umount /mnt
	sectors spoil "$IMAGE" 13
	mount_image "$IMAGE" ro
	expect_eq "$(stranger cat /mnt/file)" text
}

private_file_stays_locked() {
	attach_layout protected
	mount_layout protected "$LOOP"
	umount /mnt
	sectors spoil "$IMAGE" 13
	blockdev --flushbufs "$LOOP"
	mount -t udf_rs -o ro "$LOOP" /mnt
	expect_error 'needs cleaning' ls /mnt
}

# forgets_io_error TEXT [MKFS_OPTION...]: the first sector with TEXT in it is unreadable for a while.
forgets_io_error() {
	local at

	with_attributes "${@:2}"
	at=$(LC_ALL=C grep -obaP -m1 "$1" "$IMAGE")
	attach "$IMAGE"
	make_faulty
	spoil_sector $((${at%%:*} / 512))
	mount -t udf_rs -o ro "$FAULTY" /mnt
	expect_error 'Input/output error' stranger /mnt/program
	has_io_errors 0
	dmsetup message faulty 0 disable
	expect_eq "$(stranger /mnt/program)" ran
	expect_eq "$(errors damage)" 0
}

change_is_tried_again() {
	local at

	fresh 1.02 4M
	touch NAME{1..90}
	finish
	at=$(grep -obUa -m1 NAME77 "$IMAGE")
	make_faulty
	spoil_sector $((${at%%:*} / 512))
	mount -t udf_rs "$FAULTY" /mnt
	expect_error 'Input/output error' touch /mnt/new
	expect_error 'Input/output error' rm /mnt/NAME77
	dmsetup message faulty 0 disable
	touch /mnt/new
	rm /mnt/NAME77
	umount /mnt
	is_clean "$FAULTY"
}

guest() {
	check "UDF: a bad sector costs a page" costs_a_page udf 2048 read mmap huge splice direct
	check "small blocks: a bad sector costs a page" costs_a_page small-blocks 512 read
	check "indirect content: a bad sector costs a page" costs_a_page small-blocks 2048 read huge
	check "ISO 9660: a bad sector costs a page" costs_a_page iso 2048 read mmap
	check "what was written beside a bad sector is kept" keeps_dirty_neighbours
	check "a failed overwrite is counted and logged" counts_failed_overwrites
	check "root gets past a damaged attribute file" root_gets_content 8 refused
	check "root gets past a damaged stream directory" root_gets_content 13 allowed
	check "root gets past damaged access rules" root_gets_content 13 refused --secure
	check "damaged streams do not lock an ordinary file" plain_file_on_secure_volume
	check "damaged streams do not unlock a private folder" private_file_stays_locked
	check "an unreadable ACL is not remembered" forgets_io_error posix_acl_access
	check "an unreadable entry is not remembered" forgets_io_error 'echo ran'
	check "unreadable access rules are not remembered" forgets_io_error '\*UDF_AccessControl' --secure
	check "a read error in a change does not stop the volume" change_is_tried_again
}

run_phase "$@"
