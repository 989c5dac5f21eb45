#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What a drive needs that is shared with Windows and macOS: their names, and the hidden attribute.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/volumes.sh"

new_volume() {
	mkfs.udf_rs --quiet --mode 0777 "${@:2}" volume.img 4000
	mount_image volume.img "$1"
}

attribute() {
	getfattr --absolute-names --no-dereference -e hex -n system.dos_attrib "$1" | sed -n 's/.*=//p'
}

set_attribute() {
	setfattr --no-dereference -n system.dos_attrib -v "$@"
}

windows_names() {
	local name
	new_volume rw
	echo old >/mnt/a:b
	mount -o remount,windows_names /mnt
	expect_match "$(shown_options)" ,windows_names,
	for name in 'a"' 'a*' a: 'a<' 'a>' 'a?' 'a\z' 'a|' $'a\tz' \
		'dot.' 'space ' con NUL.txt Aux.tar.gz prn COM1 lpt9.x; do
		expect_error 'Invalid argument' busybox touch "/mnt/$name"
	done
	expect_error 'Invalid argument' mkdir /mnt/con
	expect_error 'Invalid argument' mkfifo /mnt/con
	expect_error 'Invalid argument' ln -s target /mnt/con
	expect_error 'Invalid argument' ln /mnt/a:b /mnt/con
	expect_error 'Invalid argument' busybox mv /mnt/a:b /mnt/con
	expect_eq "$(names_in /mnt) $(</mnt/a:b)" "a:b old"
	mv /mnt/a:b /mnt/a-b
	# The low bytes of the last name's characters are those of : and *.
	touch /mnt/{console,com10,com0,a.con,.profile,'a b',ĺĪ}
	umount /mnt
	expect_eq "$(fsck.udf_rs -n volume.img)" "volume.img: clean; files: 8, directories: 1"
}

# hidden READER OPTIONS MKFS_OPTION...: the reader leaves hidden names out when it has OPTIONS.
hidden() {
	local reader=$1 options=$2
	new_volume rw "${@:3}"
	mkdir /mnt/folder
	echo content >/mnt/file
	ln /mnt/file /mnt/twin
	ln -s file /mnt/link
	sync -f /mnt
	expect_eq "$(attribute /mnt/file) $(attribute /mnt/folder) $(attribute /mnt)" "0x00 0x10 0x10"
	set_attribute 0x02 /mnt/{file,link}
	set_attribute 0x12 /mnt/folder
	mv /mnt/file /mnt/folder/moved
	mv /mnt/folder/moved /mnt/renamed
	umount /mnt
	fsck.udf_rs -n volume.img

	FS=$reader mount_image volume.img "$options"
	expect_eq "$(names_in /mnt)" twin
	umount /mnt
	mount_image volume.img
	expect_eq "$(attribute /mnt/renamed) $(attribute /mnt/twin) $(attribute /mnt/folder)" "0x02 0x00 0x12"
	set_attribute 0x00 /mnt/renamed
	umount /mnt
	FS=$reader mount_image volume.img "$options"
	expect_eq "$(names_in /mnt)" "renamed twin"
}

hidden_refusals() {
	new_volume rw
	touch /mnt/file
	chmod 666 /mnt/file
	expect_error 'not permitted' setpriv --reuid 1000 setfattr -n system.dos_attrib -v 0x02 /mnt/file
	expect_error 'Invalid argument' set_attribute 0x04 /mnt/file
	expect_error 'Invalid argument' set_attribute 0x0200 /mnt/file
	expect_error 'Invalid argument' set_attribute 0x02 /mnt
	mount -o remount,ro /mnt
	expect_error 'Read-only' set_attribute 0x02 /mnt/file
	expect_eq "$(attribute /mnt/file)" 0x00
}

block_size_of_device() {
	local said
	truncate -s 4M disk
	attach disk 4096
	said=$(mkfs.udf_rs --quiet "$LOOP" 2>&1)
	[[ -z $said ]] || fail "$said"
	losetup -d "$LOOP"
	attach disk 512
	expect_match "$(mkfs.udf_rs --quiet --force -b 4096 "$LOOP" 2>&1)" 'Windows and macOS refuse blocks of 4096'
}

guest() {
	check "windows_names" windows_names
	check "the hidden attribute" hidden udf ro
	check "the hidden attribute in an embedded directory of UDF 1.02" hidden udf ro --udfrev 1.02 --blocksize 2048
	# The C driver finds no VAT that blank sectors follow.
	check "the hidden attribute with a VAT" hidden udf_rs ro,hide --media-type cd-r
	check "the hidden attribute is the owner's to set" hidden_refusals
	check "mkfs warns of blocks that are not the sectors" block_size_of_device
}

run_phase "$@"
