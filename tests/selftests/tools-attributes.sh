#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# ACLs, attributes, streams and holes go from the driver through mkfs --from to
# the driver, and through extract --preserve. Neither tool gets round a read error.
# needs: timeout=1200
. "$(dirname "$0")/lib.sh"

LAYOUTS=("-r 1.02" "-r 2.01 --noefe" "-r 2.60 --metadata duplicate" "-m cdr" "-m cdrw" "--secure")
SOURCE=/tmp/source

prepare() {
	seq 40000 >stream
	mkfs.udf_rs -q -b 2048 blank.img 4000
}

# describe DIR: with the ACLs, and where the holes are.
describe() {
	python3 -IS "$TESTS/selftests/common/manifest.py" "$1" | sed '/^# file/,$d'
	(
		cd "$1"
		getfacl --numeric . ./* folder/*
		getfattr --dump --match '^(user|trusted|security)' --encoding hex . ./* folder/*
	)
	python3 -IS -c 'import os, sys
file = os.open(sys.argv[1], os.O_RDONLY)
for at in range(0, os.fstat(file).st_size, 1 << 19):
    print(at, os.lseek(file, at, os.SEEK_HOLE))' "$1/sparse"
}

# Leaves a tree on udf_rs at $SOURCE, and its description in ./expected.
make_source() {
	mkdir -p "$SOURCE"
	if [[ ! -e /tmp/source.img ]]; then
		cp "$DATA/blank.img" /tmp/source.img
		mount -t udf_rs -o loop /tmp/source.img "$SOURCE"
		(cd "$SOURCE" && fill)
		umount "$SOURCE"
	fi
	mount -t udf_rs -o loop,noatime /tmp/source.img "$SOURCE"
	describe "$SOURCE" >expected
}

fill() {
	mkdir folder
	seq 2000 | tee folder/long-acl folder/tagged >denied
	mknod node c 1 3
	setfacl -m u:1001:- denied node
	setfacl -m "$(seq -s , -f u:%g:rw 2000 2300)" folder/long-acl
	setfacl -m u:1002:rwx,d:g:1003:rx folder .
	setfattr -n user.note -v "$(seq 900)" folder/tagged folder
	setfattr -n trusted.mark -v 1 folder/tagged
	setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 denied
	truncate -s 3M sparse
	# The copies are on tmpfs, whose holes are whole pages of up to 64 KiB.
	dd if="$DATA/stream" of=sparse bs=64K seek=8 count=1 iflag=fullblock conv=notrunc status=none
}

round_trip() {
	make_source
	# shellcheck disable=SC2086 # a list of words
	mkfs.udf_rs -q $1 --from "$SOURCE" image 6000
	mount_image image
	describe /mnt | diff expected -
	expect_error 'Permission denied' setpriv --reuid 1001 --regid 1001 --clear-groups cat /mnt/denied
	setpriv --reuid 1004 --regid 1004 --clear-groups cmp /mnt/denied "$SOURCE/denied"
	mkfs.udf_rs -q --from /mnt copy
	udfctl extract --preserve copy copied
	describe copied | diff expected -
	udfctl extract --preserve image out
	describe out | diff expected -

	# The driver changes and frees what mkfs has recorded.
	touch /mnt/folder/new
	getfacl --numeric /mnt/folder/new | grep '^group:1003:r-x'
	setfattr -n user.more -v yes /mnt/folder/tagged
	setfattr -x user.note /mnt/folder
	rm /mnt/folder/long-acl
	echo filled | dd of=/mnt/sparse conv=notrunc status=none
	umount /mnt
	fsck.udf_rs -n image
	mount_image image
	expect_eq "$(getfattr --only-values -n user.more /mnt/folder/tagged)" yes
	rm /mnt/folder/tagged
	umount /mnt
	fsck.udf_rs -n image
}

c_driver_reads_it() {
	make_source
	mkfs.udf_rs -q --from "$SOURCE" image 6000
	FS=udf mount_image image strictatime
	diff -r --exclude node "$SOURCE" /mnt
	umount /mnt
	mount_image image ro
	describe /mnt | diff expected -
}

long_streams() {
	mkdir from
	cp "$DATA/blank.img" from.img
	mount -t udf_rs -o loop from.img from
	mkdir from/folder
	install -m 600 /dev/null from/file
	udfctl stream put from/file fork <"$DATA/stream"
	udfctl stream put from/folder fork <"$DATA/stream"
	expect_error 'longer than 64 KiB' mkfs.udf_rs -r 1.50 --from from image
	mkfs.udf_rs -q -r 2.50 --from from image
	fsck.udf_rs -n image
	mount_image image ro
	udfctl stream get /mnt/file fork | cmp - "$DATA/stream"

	udfctl extract --preserve image from/out
	udfctl stream get from/out/folder fork | cmp - "$DATA/stream"
	udfctl extract --preserve image out 2>said
	grep 'is the file file:fork' said
	cmp out/file:fork "$DATA/stream"
	expect_eq "$(stat -c %a out/file:fork)" 600
}

# The C driver has no ACLs.
a_folder_without_acls() {
	mkdir src
	install -m 644 "$DATA/stream" src/denied
	setfacl -m u:1001:- src/denied
	mkfs.udf_rs -q --from src image
	cp "$DATA/blank.img" plain.img
	FS=udf mount_image plain.img
	udfctl extract --preserve image /mnt/out 2>said
	grep '/denied: the folder cannot hold its ACL' said
	expect_eq "$(stat -c %a /mnt/out/denied)" 600
}

a_full_folder() {
	mkdir -p src/folder
	cp "$DATA/stream" src/folder/long
	echo short >src/folder/short
	mkfs.udf_rs -q --from src image
	cp "$DATA/blank.img" small.img
	mount_image small.img
	fallocate -l $(($(stat -f -c '%a * %S' /mnt) - 100000)) /mnt/filler
	expect_error '/folder/long: No space left' udfctl extract image /mnt/out
	expect_eq "$(ls -A /mnt/out/folder)" short
	rm /mnt/filler
	udfctl extract image /mnt/out
	diff -r src /mnt/out
}

# with_bad_sector IMAGE TEXT: makes /dev/mapper/bad, on which the first sector with TEXT fails.
with_bad_sector() {
	local at sectors
	at=$(grep --text --only-matching --byte-offset --max-count 1 "$2" "$1")
	at=$((${at%%:*} / 512))
	sectors=$(($(stat -c %s "$1") / 512))
	attach "$1"
	dmsetup create --noudevsync bad <<-EOF
		0 $at linear $LOOP 0
		$at 1 error
		$((at + 1)) $((sectors - at - 1)) linear $LOOP $((at + 1))
	EOF
	dmsetup mknodes
}

an_unreadable_source() {
	mkdir -p src/folder
	printf 'content %s\n' {1..2000} >src/file
	touch src/folder/name-{1..40}
	setfattr -n user.note -v "$(printf 'value %s ' {1..300})" src/file
	mkfs.udf_rs -q --from src source.img
	with_bad_sector source.img "$1"
	mount -t udf_rs -r /dev/mapper/bad /mnt
	expect_error 'Input/output error' mkfs.udf_rs --from /mnt image
	[[ ! -e image ]]
	expect_error 'I/O error' udfctl extract --preserve /dev/mapper/bad out
}

an_unreadable_target() {
	truncate -s 8M target.img
	printf unread | dd of=target.img bs=1M seek=5 conv=notrunc status=none
	cp target.img before
	attach target.img
	expect_error 'from byte 5242880 on' mkfs.udf_rs "$LOOP"
	with_bad_sector target.img unread
	expect_error 'cannot tell whether it is blank' mkfs.udf_rs /dev/mapper/bad
	cmp target.img before
}

an_unreadable_vat() {
	local verb
	mkfs.udf_rs -q -m cdr -l first image 1000
	udfctl label image second
	with_bad_sector image second
	cp image before
	for verb in ls info label history; do
		expect_error 'I/O error' udfctl "$verb" /dev/mapper/bad
	done
	expect_error 'I/O error' udfctl label /dev/mapper/bad third
	expect_error 'give --ignore-read-errors' udfctl extract /dev/mapper/bad out
	expect_error '^first.*out of date' udfctl label --ignore-read-errors /dev/mapper/bad
	cmp image before
}

# an_unreadable_protected_file TEXT VERB ARGUMENT...
an_unreadable_protected_file() {
	local text=$1 verb=$2
	shift 2
	mkdir src
	printf 'content %s\n' {1..2000} >src/file
	setfacl -m user:1234:r src/file
	mkfs.udf_rs -q --secure --from src source.img
	with_bad_sector source.img "$text"
	mount -t udf_rs -r /dev/mapper/bad /mnt
	expect_error 'Input/output error' udfctl "$verb" /mnt/file "$@"
	[[ ! -e package ]]
}

guest() {
	local options text
	for options in "${LAYOUTS[@]}"; do
		check "mkfs $options: the round trip" round_trip "$options"
	done
	check "the C driver reads the files, and they keep their attributes" c_driver_reads_it
	check "streams over 64 KiB" long_streams
	check "a folder without ACLs gives nobody more" a_folder_without_acls
	check "a full folder holds no partial file, and a second run finishes" a_full_folder
	for text in 'content 1000' 'value 200' name-30; do
		check "an unreadable source fails: at $text" an_unreadable_source "$text"
	done
	check "export fails at unreadable content" an_unreadable_protected_file 'content 1000' export package
	check "export fails at unreadable streams" an_unreadable_protected_file UDF_AccessControl export package
	check "status fails at unreadable streams" an_unreadable_protected_file UDF_AccessControl status
	check "an unreadable target is not blank" an_unreadable_target
	check "an unreadable VAT is not an earlier state" an_unreadable_vat
}

run_phase "$@"
