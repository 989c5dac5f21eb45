#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# udfctl mount, and the commands that change a whole volume, beside the drivers.
# needs: disks=16M timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/how-tos.sh"
. "$(dirname "$0")/common/suites.sh"
. "$(dirname "$0")/common/writing.sh"

AS_USER=(setpriv --reuid 1 --regid 1 --clear-groups)

prepare() {
	echo "${LONG:-0}" >long
	configure_pjdfstest
	configure_fsx
	extract_how_tos "$CHECKOUT"
	mkdir -p src/folder
	seq 50000 >src/long
	echo small >src/folder/small
	ln -s folder/small src/link
	truncate -s 1M src/sparse
	echo end >>src/sparse
	mkfs.udf_rs -q --from src plain.img 8000
	mkfs.udf_rs -q --from src -r 2.50 --metadata duplicate metadata.img 8000
	mkfs.udf_rs -q --from src -m bd-r vat.img
	mkfs.udf_rs -q --from src --bridge bridge.img
	xorriso -outdev zisofs.img -map src / -set_filter_r --zisofs / -- 2>/dev/null
	head -c 32 /dev/urandom >key
	mkfs.udf_rs -q --from src --encrypt --key-file key encrypted.img 8000
	((${LONG:-0} == 0)) || unpack_images '*'
}

# serve IMAGE [OPTION...]: mounts a copy, which is $IMAGE.
serve() {
	cp "$DATA/$1.img" "$IMAGE"
	udfctl mount "${@:2}" "$IMAGE" /mnt
}

# same_as_module [OPTIONS]: /mnt is served. The module must show the same, and stays mounted.
same_as_module() {
	fsprobe dump /mnt -blocks -atime >/tmp/served
	cd / && udfctl unmount /mnt
	mount_image "$IMAGE" "ro${1:+,$1}"
	fsprobe dump /mnt -blocks -atime >/tmp/mounted
	same_files /tmp/served /tmp/mounted
}

reads() {
	serve "$1" -o "ro${2:+,$2}"
	diff -r --no-dereference "$DATA/src" /mnt
	expect_error 'Read-only' touch /mnt/new
	same_as_module "${2:-}"
}

# The shared folder is 9p, where flock(2) takes a record lock. A wait for that would sleep.
does_not_wait_for_itself() {
	strace -e clock_nanosleep -o /tmp/sleeps udfctl mount -f -r "$DATA/plain.img" /mnt &
	PAUSE=0.1 eventually mountpoint -q /mnt
	udfctl unmount /mnt
	wait $!
	expect_eq "$(grep -c nanosleep /tmp/sleeps)" 0
}

reads_foreign() {
	local image count=0
	((LONG)) || skip "only with LONG=1"
	need_images
	for image in "$DATA"/*.img; do
		mount_image "$image" ro 2>/dev/null || continue
		fsprobe dump /mnt -blocks -atime >/tmp/mounted 2>&1 || true
		umount /mnt
		udfctl mount -r "$image" /mnt
		fsprobe dump /mnt -blocks -atime >/tmp/served 2>&1 || true
		udfctl unmount /mnt
		same_files /tmp/served /tmp/mounted
		count=$((count + 1))
	done
	((count > 10))
}

writes() {
	serve "$1"
	cd /mnt || return
	cp -a "$DATA/src" new
	setfacl -d -m u:7:rw new
	echo inherits >new/file
	expect_match "$(getfacl -cn new/file)" 'user:7:rw-.*mask::rw-'
	chmod 600 new/file
	expect_match "$(getfacl -cn new/file)" 'mask::---'
	udfctl stream put long large <"$DATA/src/long"
	mv new/long folder/small
	ln long twin
	rm link
	truncate -s 100 twin
	exec 3<folder/small
	rm -r folder
	cmp - "$DATA/src/long" <&3
	exec 3<&-
	udfctl label /mnt Relabelled
	same_as_module
	udfctl stream get /mnt/long large | cmp - "$DATA/src/long"
	finish
	[[ $1 != vat ]] || udfctl close "$IMAGE"
	FS=udf mount_image "$IMAGE" ro "$2"
	cmp /mnt/new/sparse "$DATA/src/sparse"
	expect_eq "$(udfctl label "$IMAGE")" Relabelled
}

without_root() {
	mkdir -m 777 /tmp/home
	cd /tmp/home || return
	cp -r "$DATA/src" photos
	install -o 1 "$DATA/plain.img" disk.img
	install -m 444 "$DATA/plain.img" theirs.img
	chmod 666 /dev/fuse
	# The host's /usr cannot lend its setuid bits.
	install -D -m 4755 /usr/bin/fusermount3 /tmp/bin/fusermount3
	export PATH=/tmp/bin:$PATH
	"${AS_USER[@]}" bash -eu "$DATA/mount-without-the-module.sh"
	expect_match "$(udfctl ls -l disk.img photos/long)" '^-[-rw]+ +1 +1 '
	fsck.udf_rs -n disk.img
	expect_match "$("${AS_USER[@]}" udfctl mount theirs.img disk 2>&1)" 'mounted read-only'
	"${AS_USER[@]}" cmp disk/long photos/long
	"${AS_USER[@]}" udfctl unmount disk
}

# Nothing waits for the server here but umount itself.
block_device() {
	cp "$DATA/plain.img" "$DEV"
	udfctl mount "$DEV" /mnt
	expect_error 'mounted or in use' udfctl resize "$DEV"
	echo new >/mnt/new
	umount /mnt
	cp "$DEV" "$IMAGE"
	fsck.udf_rs -n "$IMAGE"
	expect_eq "$(udfctl ls "$IMAGE" new)" /new
}

is_closed() {
	udfinfo "$IMAGE" | grep -qx integrity=closed
}

# The server is in the foreground, so that it can be signalled.
endings() {
	local signal server
	for signal in TERM KILL; do
		cp "$DATA/plain.img" "$IMAGE"
		udfctl mount -f "$IMAGE" /mnt &
		server=$!
		PAUSE=0.1 eventually mountpoint -q /mnt
		expect_error 'in use by another program' udfctl mount -r "$IMAGE" "$DATA/src"
		exec 3>/mnt/open
		echo kept >&3
		if [[ $signal == KILL ]]; then
			sync /mnt/open
			PAUSE=0.5 eventually is_closed
		fi
		kill -s "$signal" "$server"
		wait "$server" || [[ $signal == KILL ]]
		exec 3>&-
		[[ $signal == TERM ]] || expect_error 'may be lost' udfctl unmount /mnt
		fsck.udf_rs -n "$IMAGE"
		mount_image "$IMAGE" ro
		expect_eq "$(</mnt/open)" kept
		umount /mnt
	done
}

flags() {
	cp "$DATA/plain.img" "$IMAGE"
	mount_image "$IMAGE"
	chattr +i /mnt/folder
	chattr +a /mnt/long
	umount /mnt
	udfctl mount "$IMAGE" /mnt
	echo more >>/mnt/long
	expect_error 'not permitted' tee /mnt/long
	expect_error 'not permitted' rm /mnt/long
	expect_error 'not permitted' mv /mnt/link /mnt/folder
	udfctl unmount /mnt
}

full() {
	serve "$1"
	expect_error 'No space left' cp /dev/zero /mnt/filler
	expect_error 'No space left' dd if=/dev/zero of=/mnt/filler bs=4K oflag=append conv=notrunc
	rm /mnt/filler
	cp "$DATA/src/long" /mnt/after
	fusermount3 -u /mnt
	fsck.udf_rs -n "$IMAGE"
}

secure() {
	expect_error 'needs key' serve encrypted
	serve encrypted --key-file "$DATA/key"
	cp /mnt/long /mnt/copy
	udfctl unmount /mnt
	fsck.udf_rs -n --key-file "$DATA/key" "$IMAGE"

	format "$IMAGE" 2.01 8M --secure
	udfctl key new --key-file "$DATA/key"
	mount_image "$IMAGE"
	mkdir /mnt/private
	udfctl protect /mnt/private
	cp "$DATA/src/long" /mnt/private
	umount /mnt
	udfctl mount "$IMAGE" /mnt
	expect_error 'Required key not available' cat /mnt/private/long
	udfctl unmount /mnt
	udfctl mount --key-file "$DATA/key" "$IMAGE" /mnt
	cd /mnt/private || return
	cmp long "$DATA/src/long"
	echo a-marker-in-clear >new
	exercise_with_fsx secure 100 5
	same_as_module
	expect_error '^0$' grep -c a-marker-in-clear "$IMAGE"
}

# suites IMAGE SEED [PJDFSTEST_FILTER PASSES]
suites() {
	serve "$1" -o suid,dev
	cd /mnt || return
	(($# < 4)) || run_pjdfstest pjdfstest "$4" ${3:+"$3"}
	exercise_with_fsx fsx $((LONG ? 5000 : 200)) "$2"
	same_as_module
	finish
}

grow_and_rename() {
	cp "$DATA/metadata.img" "$DEV"
	DEV=$DEV how_to grow-a-volume
	DEV=$DEV how_to rename-a-volume
	expect_match "$(blkid -p -o export "$DEV")" LABEL=Photos
	expect_eq "$(udfctl label /mnt)" Photos
	head -c 10M /dev/zero >/mnt/large
	umount /mnt
	fsck.udf_rs -n "$DEV"

	format "$IMAGE" 1.02 4M --from "$DATA/src"
	truncate -s 12M "$IMAGE"
	udfctl resize "$IMAGE"
	FS=udf mount_image "$IMAGE"
	expect_error 'driver that has no labels' udfctl label "$IMAGE" other
	rm -r /mnt/long /mnt/folder
	umount /mnt
	FS=udf mount_image "$IMAGE"
	head -c 8M /dev/zero >/mnt/large
	umount /mnt
	mount_image "$IMAGE"
	head -c 2M /dev/zero >/mnt/more
	finish
}

undelete() {
	cp "$DATA/plain.img" "$IMAGE"
	mount_image "$IMAGE"
	rm -r /mnt/folder
	umount /mnt
	DEV=$IMAGE how_to bring-back-deleted-files
	diff -r "$DATA/src/folder" rescued/lost+found/folder
}

guest() {
	LONG=$(<"$DATA/long")
	check "reads a bridge volume" reads bridge
	check "reads zisofs" reads zisofs
	check "an image on a network share mounts without a wait" does_not_wait_for_itself
	check "reads what the module reads of other systems' volumes" reads_foreign
	check "writes a metadata partition" writes metadata 512
	check "writes an image with a VAT, which grows" writes vat 2048
	check "needs no root" without_root
	check "umount of a block device waits for the last write" block_device
	check "a signal loses nothing that it should not" endings
	check "the flags of chattr hold" flags
	check "a full volume" full plain
	check "Secure UDF" secure
	if ((LONG)); then
		check "pjdfstest and fsx on UDF 2.01" suites plain 1 '' 384
		check "pjdfstest and fsx on UDF 2.50" suites metadata 2 '' 384
	else
		check "part of pjdfstest, and fsx" suites plain 1 rename 59
	fi
	check "fsx with a VAT" suites vat 3
	check "both drivers fill a volume that has grown, and a mounted one is renamed" grow_and_rename
	check "a scan finds what the module has deleted" undelete
}

run_phase "$@"
