# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What the selftests of optical media share. Source it after lib.sh.
# shellcheck source=tests/selftests/common/compare.sh
. "$TESTS/selftests/common/compare.sh"

DRIVE=/dev/sr0

# For prepare(): a folder to copy, and a file that is larger than any disc of the tests.
make_content() {
	mkdir -p photos/2024/trip
	seq 200000 >photos/2024/trip/large
	seq 900 >photos/2024/medium
	echo small >photos/small
	touch photos/2024/trip/{1..40}
	ln -s 2024/medium photos/link
	ln photos/small photos/2024/twin
	tar -cf photos.tar photos
	seq 2600000 >filler
}

# drive LINE...: see tests/drive/src/control.rs. Files are named from $DATA.
drive() {
	drive-emulator control /dev/sg0 "$@"
}

# new_disc KIND [SECTORS [MKFS_OPTION...]]
new_disc() {
	drive "insert $1 ${2:-8192}"
	mkfs.udf_rs -q "${@:3}" $DRIVE
}

# mount_rw DEVICE [OPTIONS]: fails where mount(8) would fall back to reading.
mount_rw() {
	mount -w -t udf_rs ${2:+-o "$2"} "$1" /mnt
}

copy_photos() {
	tar -xf "$DATA/photos.tar" -C /mnt
}

# The disc in the drive has that folder in its root, as mkfs --from records it.
holds_photos() {
	mount -t udf_rs -o ro "$DRIVE" /mnt
	cmp "$DATA/photos/2024/trip/large" /mnt/2024/trip/large
	cmp "$DATA/photos/2024/medium" /mnt/link
	umount /mnt
}

# Changes what copy_photos made, in each way that must not overwrite a sector.
change_photos() {
	cd /mnt/photos || return
	echo more >>2024/medium
	echo middle | dd of=2024/trip/large bs=1 seek=500000 conv=notrunc status=none
	truncate -s 1000000 2024/trip/large
	mv 2024/trip 2024/journey
	chmod 600 small
	rm 2024/journey/{1..20}
	cd / || return
}

record_and_change_photos() {
	mount_rw "$DRIVE"
	copy_photos
	umount /mnt
	mount_rw "$DRIVE"
	change_photos
	umount /mnt
}

photos_are_changed() {
	expect_eq "$(cd /mnt/photos && cat 2024/medium 2024/journey/large 2024/twin link | cksum)" \
		"$({
			seq 900 && echo more
			head -c 500000 "$DATA/filler" && echo middle
			dd if="$DATA/filler" iflag=skip_bytes,count_bytes skip=500007 count=499993 bs=1M status=none
			echo small && seq 900 && echo more
		} | cksum)"
	expect_eq "$(stat -c %a /mnt/photos/2024/twin)" 600
}

# Fills the volume, which must keep all that it accepts.
fill_up() {
	expect_error "No space left" cp "$DATA/filler" /mnt/filler
	sync /mnt/filler
}

is_filled() {
	local size
	size=$(stat -c %s /mnt/filler)
	((size > $1)) || fail "the volume took only $size bytes"
	cmp -n "$size" "$DATA/filler" /mnt/filler
}

# c_driver_agrees DEVICE [C_OPTIONS]: both drivers show the same files.
c_driver_agrees() {
	local fields=(-blocks -atime)
	mount -t udf_rs -o ro "$1" /mnt
	fsprobe dump /mnt "${fields[@]}" >/tmp/ours
	umount /mnt
	mount -t udf -o "ro${2:+,$2}" "$1" /mnt
	fsprobe dump /mnt "${fields[@]}" >/tmp/theirs
	umount /mnt
	same_files /tmp/theirs /tmp/ours
}

# is_sound IMAGE [UDFINFO_OPTION...]: for verify(). fsck finds no fault, and udfinfo agrees with it.
is_sound() {
	local theirs
	[[ $(fsck.udf_rs -n "$DATA/$1" | tee /dev/stderr) =~ clean\;\ files:\ ([0-9]+),\ directories:\ ([0-9]+) ]] ||
		fail "fsck finds faults"
	theirs=$(udfinfo "${@:2}" "$DATA/$1" | grep -E '^(numfiles|numdirs|integrity)=')
	expect_eq "${theirs//$'\n'/ }" "numfiles=${BASH_REMATCH[1]} numdirs=${BASH_REMATCH[2]} integrity=closed"
}
