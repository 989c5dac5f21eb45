#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What a mount shows is what holds: for ACLs, new files, a remount and a second mount.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	mkdir tree
	echo text >tree/file
	genisoimage -quiet -R -J -udf -o bridge.img tree
	genisoimage -quiet -o iso.img tree
	mkfs.udf_rs -q -m dvdr vat.img 8192
}

stranger() {
	setpriv --reuid 1002 --regid 1002 --clear-groups "$@"
}

modes() {
	stat --printf '%a ' "$@"
}

# with_acl [MKFS_OPTION...]: anybody may write the file on $LOOP, and its ACL names a stranger.
with_acl() {
	format "$IMAGE" 2.01 4M "$@"
	attach "$IMAGE"
	mount -t udf_rs "$LOOP" /mnt
	echo text >/mnt/file
	chmod 666 /mnt/file
	setfacl -m u:1002:rw /mnt/file
}

is_bound() {
	expect_eq "$(modes /mnt/file)" "640 "
	expect_eq "$(stranger cat /mnt/file)" text
	expect_error 'Permission denied' stranger tee -a /mnt/file
	expect_error 'Permission denied' setpriv --reuid 1003 --regid 1003 --clear-groups cat /mnt/file
	expect_match "$(getfacl -cnp /mnt/file)" 'mask::r--.other::---'
}

# binds_acl OPTIONS [MKFS_OPTION...]
binds_acl() {
	with_acl "${@:2}"
	umount /mnt
	mount -t udf_rs -o "$1" "$LOOP" /mnt
	chmod 755 /mnt
	is_bound
	chmod 666 /mnt/file
	is_bound
	setfacl -m u:1002:rw,m::rw,o::rw /mnt/file
	is_bound
	umount /mnt
	mount -t udf_rs "$LOOP" /mnt
	expect_eq "$(modes /mnt/file)" "666 " "what is recorded"
	stranger tee -a /mnt/file
}

binds_new_files() {
	fresh 2.01 4M "$1"
	umask 0
	mkdir folder
	setfacl -d -m u:1002:rwx,o::rwx folder
	touch file folder/file
	mkfifo fifo
	expect_eq "$(modes folder file folder/file fifo)" "751 640 640 640 "
	expect_error 'Permission denied' stranger tee folder/file
	cycle_with "$1"
	expect_eq "$(modes folder file folder/file fifo)" "751 640 640 640 "
}

cycle_with() {
	finish
	mount -t udf_rs -o "$1" "$LOOP" /mnt
	cd /mnt || return
}

remount_binds_open_files() {
	with_acl
	stranger tee -a /mnt/file
	exec 3</mnt/file
	mount -o remount,umask=026,uid=7,gid=8 /mnt
	is_bound
	expect_eq "$(stat -c '%u %g' /mnt /mnt/file)" $'7 8\n7 8'
	mount -o remount,umask=0 /mnt
	stranger tee -a /mnt/file
}

remount_binds_iso9660() {
	mount_image "$DATA/iso.img" ro
	exec 3</mnt/file
	mount -o remount,uid=7,mode=0644,dmode=0755,umask=004 /mnt
	expect_eq "$(stat -c '%u %a' /mnt /mnt/file)" $'7 751\n7 640'
	expect_error 'Permission denied' stranger cat /mnt/file
}

# The C driver changes the mode, and knows nothing of the ACL.
mode_of_another_driver_binds() {
	with_acl
	umount /mnt
	mount -t udf "$LOOP" /mnt
	chmod 640 /mnt/file
	umount /mnt
	mount -t udf_rs "$LOOP" /mnt
	is_bound
}

# second IMAGE FIRST_OPTIONS ALLOWED_OPTIONS REFUSED_OPTIONS...
second() {
	local options

	mkdir second
	attach "$1"
	mount -t udf_rs -o "ro,$2" "$LOOP" /mnt
	for options in "${@:4}"; do
		expect_error 'busy' busybox mount -t udf_rs -o "ro,$options" "$LOOP" second
	done
	expect_match "$(take_log)" 'already mounted, and differs in the option'
	for options in "$2" "$3"; do
		mount -t udf_rs -o "ro,$options" "$LOOP" second
		cmp /mnt/file second/file
		umount second
	done
}

second_generation() {
	cp "$DATA/vat.img" "$IMAGE"
	mount_image "$IMAGE"
	echo text >/mnt/file
	umount /mnt
	second "$IMAGE" uid=7 errors=continue,bs=2048,norock \
		vat=1 undelete hide session=16 filesetnum=1 iocharset=iso8859-1 uid=8 umask=077
}

guest() {
	local options

	for options in mode=0640 umask=026; do
		check "$options binds a file with an ACL" binds_acl "$options"
	done
	check "umask= binds the ACL of a Secure UDF volume" binds_acl umask=026 --secure
	for options in mode=0640,dmode=0751 umask=026; do
		check "$options binds new files at once" binds_new_files "$options"
	done
	check "a remount binds the files in memory" remount_binds_open_files
	check "a remount binds ISO 9660 too" remount_binds_iso9660
	check "the mode that another driver set binds an ACL" mode_of_another_driver_binds
	check "a second mount cannot choose another tree" second_generation
	check "a second mount cannot choose the other side" \
		second "$DATA/bridge.img" defaults format=udf format=iso9660
	check "a second mount cannot choose other names" \
		second "$DATA/bridge.img" format=iso9660 format=iso9660,vat=1 \
		defaults format=iso9660,{norock,hide,unhide,descriptor=primary}
}

run_phase "$@"
