#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Devices that fail or vanish under load, and tasks that are killed in the middle of a commit.
# needs: cpus=2 memory=512 timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"
. "$(dirname "$0")/common/optical.sh"

DISCS=(dvd+r)
! is_long || DISCS+=(cd-rw)

prepare() {
	prepare_layouts 16 "${!WRITABLE[@]}"
}

companion() {
	exec drive-emulator serve 512
}

# mount_faulty LAYOUT [OPTIONS]
mount_faulty() {
	attach_layout "$1"
	make_faulty
	mount_layout "$1" "$FAULTY" "${2:-}"
	add_synced
}

release_faulty() {
	umount /mnt
	dmsetup --noudevsync remove faulty
}

# under_load COMMAND...: runs the command while threads change the volume, and goes on after it.
under_load() {
	local load
	dd if=/mnt/synced iflag=nocache count=0 status=none
	mkdir /mnt/load
	writeload thrash /mnt/load 3 1000000000 &
	load=$!
	soon compgen -G '/mnt/load/d?/f?'
	"$@"
	echo 2 >/proc/sys/vm/drop_caches
	blockdev --flushbufs "${FAULTY:-$DRIVE}" || true
	writeload thrash /mnt/load 2 100
	kill -KILL "$load"
	wait "$load" || (($? == 128 + 9))
}

# flakey LAYOUT FEATURE
flakey() {
	mount_faulty "$1" errors=continue
	under_load set_fault flakey 0 9999 1 "$2"
	case $2 in
	error_reads) expect_error 'Input/output error' cat /mnt/synced ;;
	error_writes) expect_error 'Input/output error' sync -f /mnt ;;
	esac
	umount /mnt
	set_fault linear
	is_repaired "$FAULTY"
}

# Every seventh sector, from wherever the files start, cannot be read until it is written.
add_dust() {
	local sector
	for ((sector = $1; sector < $1 + 70; sector += 7)); do
		dmsetup message faulty 0 addbadblock "$sector"
	done
	dmsetup message faulty 0 enable
}

# sector_of TEXT
sector_of() {
	echo $(($(grep -obUam1 "$1" "$IMAGE" | cut -d: -f1 | head -n 1) / 512))
}

dust_spares_neighbours() {
	need_dust
	mount_faulty metadata
	mkdir /mnt/folder
	printf %9000s VICTIM >/mnt/content
	echo EMBEDDED >/mnt/folder/entry
	echo neighbour >/mnt/folder/next
	umount /mnt
	set_fault dust 512
	dmsetup message faulty 0 addbadblock "$(sector_of VICTIM)"
	dmsetup message faulty 0 addbadblock "$(sector_of EMBEDDED)"
	dmsetup message faulty 0 enable
	mount -w -t udf_rs "$FAULTY" /mnt
	expect_error 'Input/output error' cat /mnt/content
	expect_eq "$(cat /mnt/folder/{entry,next})" $'EMBEDDED\nneighbour' "with the mirror"
	cmp "$DATA/synced" /mnt/synced
	printf %9000s healed >/mnt/content
	release_faulty
	is_clean "$LOOP"
}

dust_under_load() {
	local first
	need_dust
	mount_faulty "$1"
	echo LANDMARK >/mnt/landmark
	umount /mnt
	first=$(sector_of LANDMARK)
	set_fault dust 512
	mount -w -t udf_rs -o errors=continue "$FAULTY" /mnt
	under_load add_dust "$first"
	# The load may have kept the sector in the cache, by changing its neighbours.
	umount /mnt
	mount -t udf_rs -o ro "$FAULTY" /mnt
	# Writing a neighbour's packet mends the sector.
	[[ $1 == sparable ]] || expect_error 'Input/output error' cat /mnt/landmark
	release_faulty
	is_repaired "$LOOP"
}

# Sealing a protected file reads its streams, which a killed task is otherwise refused.
killed_in_commit() {
	mount_faulty "$1"
	umount /mnt
	mount -w -t udf_rs "$FAULTY" /mnt
	echo late >>/mnt/synced
	outlives_kill sync /mnt/synced
	umount /mnt
	mount -t udf_rs -o ro "$FAULTY" /mnt
	expect_eq "$(</mnt/synced)" "$(<"$DATA/synced")"$'\nlate' "the content"
	release_faulty
	is_clean "$LOOP"
}

# The writers of a volume that fails while it is frozen must still be released.
fails_while_frozen() {
	mount_faulty plain
	fsfreeze -f /mnt
	syscalls shut_down /mnt 2
	fsfreeze -u /mnt
	expect_error 'Read-only file system' timeout -s KILL 60 mkdir /mnt/folder
	expect_error 'Read-only file system' tee /mnt/synced
	expect_error 'Input/output error' sync -f /mnt
	expect_match "$(</proc/mounts)" emergency_ro
	mount -o remount,ro /mnt
	expect_error 'write-protected|ermission denied' mount -o remount,rw /mnt
	release_faulty
	is_clean "$LOOP"
}

# survives_shut_down OPTIONS: each change is durable when it returns.
survives_shut_down() {
	local change
	mount_faulty plain "$1"
	for change in 'mkdir one' 'ln synced two' 'mv two one' 'rm one/two'; do
		(cd /mnt && $change && echo * one/* >/tmp/names)
		syscalls shut_down /mnt 2
		umount /mnt
		mount -w -t udf_rs -o "$1" "$FAULTY" /mnt
		expect_eq "$(cd /mnt && echo * one/*)" "$(</tmp/names)" "after $change"
	done
}

remove_drive() {
	echo 1 >/sys/block/sr0/device/delete
}

# write-safety unplugs a disk. A drive also loses the device that its commands go to.
drive_unplugged() {
	local address=(/sys/block/sr0/device/scsi_device/*) host channel target unit
	IFS=: read -r host channel target unit <<<"${address[0]##*/}"
	new_disc "$1"
	mount_rw "$DRIVE"
	add_synced
	under_load remove_drive
	expect_error 'Input/output error' sync -f /mnt
	umount /mnt
	echo "$channel $target $unit" >"/sys/class/scsi_host/host$host/scan"
	soon test -e "$DRIVE" -a -e /dev/sg0
	drive restart
	mount_rw "$DRIVE"
	cmp "$DATA/synced" /mnt/synced
	umount /mnt
	drive "save $1.img"
}

guest() {
	local cases=(metadata:error_writes vat:error_reads sparable:drop_writes) each
	local dusty=(plain) killed=(protected)

	if is_long; then
		cases=() dusty+=(sparable vat table) killed=("${!WRITABLE[@]}")
		for each in "${!WRITABLE[@]}"; do
			cases+=("$each":{error_writes,error_reads,drop_writes})
		done
	fi
	for each in "${cases[@]}"; do
		check "${each%:*}: dm-flakey with ${each#*:} under load" flakey "${each%:*}" "${each#*:}"
	done
	check "a bad sector fails only what it holds" dust_spares_neighbours
	for each in "${dusty[@]}"; do
		check "$each: dm-dust under load" dust_under_load "$each"
	done
	for each in "${killed[@]}"; do
		check "$each: a task that is killed in fsync loses nothing" killed_in_commit "$each"
	done
	check "a volume that fails while frozen is thawed, and refuses changes" fails_while_frozen
	check "dirsync makes each change of a name durable" survives_shut_down dirsync
	for each in "${DISCS[@]}"; do
		check "$each: the drive is unplugged under load" drive_unplugged "$each"
	done
}

verify() {
	for each in "${DISCS[@]}"; do
		check "$each: the disc that was unplugged under load is sound" is_clean "$DATA/$each.img"
	done
}

run_phase "$@"
