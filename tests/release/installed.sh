#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs in the Debian system that packages.sh installs and boots. The checks build on each other.
# shellcheck disable=SC2317 # checks are called by name
# shellcheck source=tests/selftests/lib.sh
. "$(dirname "$0")/../selftests/lib.sh"

BLANK=/dev/vdc
STICK=/dev/disk/by-label/Stick

# Prints the type and the driver of what is mounted on $1.
served_by() {
	local device type driver=C

	read -r device type < <(findmnt --noheadings --output SOURCE,FSTYPE "$1")
	[[ ! -d /sys/fs/udf_rs/${device##*/} ]] || driver=Rust
	echo "$type $driver"
}

# mounts_as TYPE_AND_DRIVER MOUNT_ARGUMENT...
mounts_as() {
	mount "${@:2}" /mnt
	expect_eq "$(served_by /mnt) $(</mnt/file)" "$1 hello"
	umount /mnt
}

mounted_at_boot() {
	expect_eq "$(served_by /srv/fixed) $(</srv/fixed/file)" "$1 Rust hello"
	expect_eq "$(stat -c '%u %a' /srv/fixed/file)" "$2"
	echo written >/srv/fixed/new
	umount /srv/fixed
}

checked_at_boot() {
	expect_match "$(journalctl --boot --identifier systemd-fsck)" "(clean|closed)"
}

# is_installed MODULE_PATH PREFIX
is_installed() {
	local program

	expect_match "$(modinfo -n udf_rs)" "$1"
	for program in mkfs.udf_rs fsck.udf_rs udfctl; do
		expect_match "$(command -v "$program")" "^$2/s?bin/"
		ls "$2/share/man/man8/$program".8* "$2/share/bash-completion/completions/$program"
	done
	ls "$2"/share/man/man5/udf_rs.5*
}

formats_and_writes() {
	modprobe -r udf_rs
	mkfs -t udf_rs "$BLANK"
	mount -t udf_rs "$BLANK" /mnt
	cp -r /srv/tests /mnt
	umount /mnt
	fsck.udf_rs -nf "$BLANK"
	mount -t udf_rs -o ro "$BLANK" /mnt
	diff -r /srv/tests /mnt/tests
	umount /mnt
}

switch() {
	bash -eu "/srv/how-tos/$1.sh"
	mounts_as "udf $2" -t udf /dev/vdb
}

as_user() {
	setpriv --reuid user --regid user --clear-groups "$@"
}

# udisks DEVICE OPTIONS_SHOWN [COMMAND...]: a user mounts it, reads it, and runs the command on it.
udisks() {
	local target

	systemctl start dbus.socket polkit udisks2
	as_user udisksctl mount --block-device "$1"
	target=$(findmnt --noheadings --output TARGET "$1")
	expect_eq "$(served_by "$target")" "udf Rust"
	expect_match "$(findmnt --noheadings --output OPTIONS "$1")" "$2"
	expect_eq "$(as_user cat "$target/file")" hello
	(($# == 2)) || as_user "${@:3}" "$target/new"
	as_user udisksctl unmount --block-device "$1"
}

# As after an upgrade to a kernel that DKMS has built nothing for.
falls_back() {
	local module

	module=$(modinfo -n udf_rs)
	modprobe -r udf_rs
	mv "$module" hidden
	mounts_as "udf C" -t udf /dev/vdb
	mv hidden "$module"
	modprobe -r udf
}

kernel_is_sound() {
	expect_error '^$' grep -E 'WARNING: CPU|cut here|BUG[: ]|Call Trace' <(dmesg)
}

packages() {
	check "fstab mounts the type udf_rs at boot" mounted_at_boot udf_rs "0 644"
	check "the packages are installed" is_installed /updates/dkms/ /usr
	check "they format, load the module and write" formats_and_writes
	check "the C driver keeps the type udf" mounts_as "udf C" -t udf /dev/vdb
	check "the switch gives udf_rs the type udf" switch serve-udf Rust
	check "a bare mount of a disc" mounts_as "udf Rust" /dev/sr0
	check "without the module, the C driver serves" falls_back
	check "with it, udf_rs serves again" mounts_as "udf Rust" /dev/sr0
	check "the switch can be undone" switch serve-udf-no-more C
	check "the kernel logged no report" kernel_is_sound
}

clone() {
	check "an fstab line of the C driver mounts at boot" mounted_at_boot udf "1000 640"
	check "fsck checks it first" checked_at_boot
	check "udisks mounts a disc" udisks /dev/sr0 "^ro,nosuid,nodev,.*uid=1000,gid=1000"
	check "udisks mounts a USB drive" udisks "$STICK" "^rw,nosuid,nodev,.*uid=1000,gid=1000" mkdir
	check "the clone is installed" is_installed /updates/udf_rs.ko /usr/local
	check "it formats, loads the module and writes" formats_and_writes
	check "the kernel logged no report" kernel_is_sound
}

exec >/dev/ttyS1 2>&1
udevadm wait --timeout 300 /dev/sr0 "$STICK"
run_phase "$@"
