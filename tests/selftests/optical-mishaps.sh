#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Resets, failing links, stalls and udev around the strict drive, and what a mount costs its disc.
# needs: memory=512 timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"
. "$(dirname "$0")/common/writing.sh"

prepare() {
	seq 1300000 >long
	head -c 600000 long >short
	cp "$CHECKOUT/tools/packaging/61-udf_rs.rules" .
}

# Like a SATA drive, it takes transfers of 4 MiB.
companion() {
	exec drive-emulator serve 512 4096
}

# disc_with_file KIND [SECTORS]
disc_with_file() {
	drive calm
	new_disc "$1" "${2:-8192}"
	mount_rw "$DRIVE"
	cp "$DATA/short" /mnt/old
	umount /mnt
}

# has_files SOURCE NAME...: they are on the disc, which is sound, and the drive refused nothing.
has_files() {
	mount -t udf_rs -o ro "$DRIVE" /mnt
	cmp "$DATA/short" /mnt/old
	for name in "${@:2}"; do
		cmp "$DATA/$1" "/mnt/$name"
	done
	umount /mnt
	fsck.udf_rs -n "$DRIVE"
	expect_silent drive violations
}

# put SOURCE NAME
put() {
	dd if="$DATA/$1" of="/mnt/$2" bs=1M conv=fsync status=none
}

# rides_out KIND MISHAP...
rides_out() {
	local names=()
	disc_with_file "$1" 16384
	mount_rw "$DRIVE"
	for mishap in "${@:2}"; do
		names+=("${mishap// /-}")
		drive "mishap $mishap"
		put short "${names[-1]}"
		[[ $mishap != *"on 28"* ]] || { echo 3 >/proc/sys/vm/drop_caches && cmp "$DATA/short" "/mnt/${names[-1]}"; }
		expect_eq "$(drive "get mishaps" "get locked")" $'0\n1' "after $mishap, those to come and the lock"
	done
	umount /mnt
	has_files short "${names[@]}"
}

kernel_resets() {
	disc_with_file cd-rw
	mount -t udf_rs -o ro "$DRIVE" /mnt
	sg_reset --device --no-esc /dev/sg0
	cmp "$DATA/short" /mnt/old
	expect_match "$(take_log)" "still has the same disc"
	mount -o remount,rw /mnt
	put short first
	sg_reset --device --no-esc /dev/sg0
	put short second
	umount /mnt
	has_files short first second
}

is_ready() {
	sg_turs /dev/sg0
}

# A drive that has lost its power has lost the write parameters too.
another_program_is_told() {
	disc_with_file cd-r
	mount_rw "$DRIVE"
	drive "mishap power-cycle"
	PAUSE=0 eventually is_ready
	put short new
	umount /mnt
	has_files short new
}

finalised_disc_resumes() {
	disc_with_file dvd+r
	udfctl close --finalise "$DRIVE"
	drive restart
	mount -t udf_rs -o ro "$DRIVE" /mnt
	drive "mishap power-cycle"
	cmp "$DATA/short" /mnt/old
	expect_match "$(take_log)" "still has the same disc"
}

twin_is_not_written() {
	disc_with_file dvd+r
	drive "save twin.img"
	mount_rw "$DRIVE"
	put short first
	drive "insert dvd+r 8192" "burn twin.img"
	expect_error "Input/output error|Read-only" put short second
	expect_match "$(take_log)" "the disc was changed"
	umount /mnt
	expect_eq "$(drive "get writes" violations)" 0
}

lost_writes_stop() {
	disc_with_file dvd-r 16384
	mount_rw "$DRIVE"
	put short synced
	drive "mishap power-cycle on 2a after 5"
	expect_error "Input/output error|Read-only" put long lost
	expect_match "$(take_log)" "may have lost writes"
	umount /mnt
	mount_rw "$DRIVE"
	put short later
	umount /mnt
	has_files short synced later
}

is_waiting() {
	[[ $(<"/proc/$1/stat") == *") D "* ]]
}

# can_be_killed COMMAND...: it has to wait for the drive, and a signal ends that at once.
can_be_killed() {
	local status=0 start
	"$@" &
	PAUSE=0.2 eventually is_waiting $!
	sleep 3
	start=$SECONDS
	kill -KILL $!
	wait $! || status=$?
	expect_eq "$status" 137 "the status of $*"
	((SECONDS - start < 6)) || fail "$* outlived its signal by $((SECONDS - start)) seconds"
}

busy_drive() {
	disc_with_file dvd+r
	mount_rw "$DRIVE"
	stat /mnt/old
	cp "$DATA/short" /mnt/new
	drive "mishap busy times 100000000"
	can_be_killed cat /mnt/old
	can_be_killed sync /mnt/new
	# These two queue behind the commit, which goes on without its caller.
	can_be_killed cat /mnt/old
	can_be_killed dd if=/dev/zero of=/mnt/old count=1 conv=notrunc
	drive calm
	put short later
	umount /mnt
	has_files short new later
}

silent_drive() {
	disc_with_file dvd+rw
	mount -t udf_rs -o ro "$DRIVE" /mnt
	stat /mnt/old
	drive "stall 15"
	can_be_killed cat /mnt/old
	cmp "$DATA/short" /mnt/old
}

# reads_while_recording KIND
reads_while_recording() {
	disc_with_file "$1" 16384
	mount_rw "$DRIVE"
	drive clear
	python3 -IS - "$DATA" <<-'EOF'
		import ctypes, os, sys
		content = open(f"{sys.argv[1]}/long", "rb").read()
		with open("/mnt/new", "wb", buffering=0) as new:
		    new.write(content[: 6 << 20])
		    assert ctypes.CDLL(None).sync_file_range(new.fileno(), *[ctypes.c_long(0)] * 2, 7) == 0
		    assert open("/mnt/old", "rb").read() == content[:600000]
		    new.write(content[6 << 20 :])
		    os.fsync(new.fileno())
	EOF
	expect_eq "$(drive "get unflushed-reads")" 0
	umount /mnt
	has_files long new
}

narrow_bridge() {
	local limit=/sys/block/sr0/queue/max_sectors_kb
	trap 'echo 0 >/sys/block/sr0/queue/max_sectors_kb; drive "limit 4096"' EXIT
	echo 32 >"$limit"
	drive "limit 32"
	disc_with_file dvd+rw
	has_files short
	# The kernel is not told of this one.
	echo 0 >"$limit"
	drive "limit 64"
	disc_with_file dvd+r
	has_files short
}

tools_ride_out() {
	mkdir tree
	cp "$DATA/short" tree/old
	for mishap in "link-error on 2a times 3" "lost-status on 2a after 2" "residue on 2a after 1" "reset on 2a"; do
		drive "insert dvd-r 8192" "mishap $mishap"
		mkfs.udf_rs -q --from tree "$DRIVE"
		expect_eq "$(drive "get mishaps")" 0
	done
	drive "mishap residue on 28 after 2 times 4"
	udfctl extract "$DRIVE" copy
	expect_eq "$(drive "get mishaps")" 0
	cmp tree/old copy/old
	has_files short
}

spares_the_disc() {
	local reads
	drive calm
	new_disc dvd+rw 16384
	mount_rw "$DRIVE" strictatime
	drive clear
	put long long
	# A disk would be marked closed in each of these pauses.
	for name in a b; do
		sleep 5
		put short "$name"
	done
	umount /mnt
	expect_eq "$(drive "wear 0 256")" 2 "the writes of the integrity descriptor"

	mount_rw "$DRIVE" strictatime
	drive clear
	cat /mnt/long >/dev/null
	reads=$(drive "get reads")
	((reads <= 12)) || fail "9 MB took $reads commands"
	ls -lR /mnt
	umount /mnt
	expect_eq "$(drive wear)" 0 "the writes of a mount that only reads"
}

start_udev() {
	local rules
	rules=$(<"$DATA/61-udf_rs.rules")
	mkdir -p /run/udev/rules.d
	echo "${rules//@BINDIR@/$(dirname "$(command -v udfctl)")}" >/run/udev/rules.d/61-udf_rs.rules
	/usr/lib/systemd/systemd-udevd --daemon --resolve-names=never
	trap 'echo -1 >/sys/block/sr0/events_poll_msecs; udevadm control --exit' EXIT
	echo 300 >/sys/block/sr0/events_poll_msecs
}

tray_is_open() {
	[[ $(drive "get tray-open") == 1 ]]
}

eject_button() {
	disc_with_file dvd+r
	start_udev
	mount -t udf_rs -o ro "$DRIVE" /mnt
	mount -o remount,rw /mnt
	udevadm settle
	cp "$DATA/short" /mnt/new
	drive clear button
	# Opening the device asks for events too.
	: <"$DRIVE"
	sleep 3
	udevadm settle
	expect_eq "$(drive "get tray-open" "get polls")" $'0\n0' "the tray and the polls"
	umount /mnt
	eventually tray_is_open
	drive restart
	has_files short new
}

properties() {
	udevadm trigger --settle "$DRIVE"
	udevadm info --query=property "$DRIVE" | grep -E '^ID_FS_(TYPE|LABEL_ENC)=' | sort | xargs -d '\n'
}

open_disc_is_probed() {
	local expected='ID_FS_LABEL_ENC=My\x20disc\x2f1 ID_FS_TYPE=udf'
	drive calm
	new_disc cd-r 8192 --label "My disc/1"
	drive restart
	start_udev
	expect_eq "$(properties)" "$expected"
	mount_rw '/dev/disk/by-label/My\x20disc\x2f1'
	expect_error "mounted or in use" udfctl probe "$DRIVE"
	expect_eq "$(properties)" "$expected"
}

guest() {
	local passing=("attention on 2a" "link-error on 2a times 4" "lost-status on 2a after 1"
		"residue on 2a after 1" "lost-status on 35" "link-error on 28 times 4" "residue on 28")
	check "a CD-R rides out a failing link" rides_out cd-r "${passing[@]}" "power-cycle on 28"
	check "a DVD+RW rides out that, and resets with unflushed writes" \
		rides_out dvd+rw "${passing[@]}" "reset on 2a after 1" "power-cycle on 35"
	check "mounts go on after the kernel has reset the drive" kernel_resets
	check "a reset that another program was told of is noticed" another_program_is_told
	check "a finalised disc is read on after a loss of power" finalised_disc_resumes
	check "an earlier copy of the disc is not written" twin_is_not_written
	check "lost writes stop a write-once volume at its last commit" lost_writes_stop
	check "those who wait for a busy drive can be killed" busy_drive
	check "a reader of a drive that does not answer can be killed" silent_drive
	check "a DVD-R is flushed before it is read" reads_while_recording dvd-r
	check "a DVD+R is flushed before it is read" reads_while_recording dvd+r
	check "transfers keep to the limit of a bridge" narrow_bridge
	check "the tools ride out mishaps too" tools_ride_out
	check "a DVD+RW is marked open once, and read in long commands without a write" spares_the_disc
	check "udev ejects a disc only once it is unmounted" eject_button
	check "udev knows the volume on an open CD-R" open_disc_is_probed
}

run_phase "$@"
