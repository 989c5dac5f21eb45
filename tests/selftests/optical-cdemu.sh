#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The recorder that CDEmu emulates. It runs in the guest, behind its own SCSI host, vhba.
# needs: timeout=900
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"

ROOT=/run/cdemu
export DBUS_SESSION_BUS_ADDRESS=unix:path=/tmp/bus

prepare() {
	make_content
	mkfs.udf_rs -q -m cd --bridge --from photos photos.iso
	"$CHECKOUT/tests/kernel/cdemu.sh" "$DATA" >root
}

companion() {
	printf '%s\n' -virtfs "local,mount_tag=cdemu,path=$(<root),security_model=none,readonly=on" ""
	exec sleep infinity
}

# cdemu METHOD ARGUMENT...
cdemu() {
	chroot "$ROOT" gdbus call --session --dest net.sf.cdemu.CDEmuDaemon --object-path /Daemon \
		--method "net.sf.cdemu.CDEmuDaemon.$1" "${@:2}"
}

start_cdemu() {
	mkdir "$ROOT" /tmp/cdemu
	mount -t 9p -o trans=virtio,msize=512000,cache=loose,ro cdemu "$ROOT"
	for directory in dev proc sys; do
		mount --bind "/$directory" "$ROOT/$directory"
	done
	mount --bind /tmp/cdemu "$ROOT/tmp"
	mount --bind /etc "$ROOT/etc"
	dbus_configuration >/tmp/cdemu/bus.conf
	insmod "$DATA/vhba.ko"
	chroot "$ROOT" dbus-daemon --config-file=/tmp/bus.conf --fork
	chroot "$ROOT" cdemu-daemon --bus=session --num-devices=1 --audio-driver=null >/tmp/cdemu/log 2>&1 &
	for _ in {1..300}; do
		[[ ! -b $DRIVE ]] || return 0
		kill -0 $! 2>/dev/null || break
		sleep 0.2
	done
	sed 's/^/# /' /tmp/cdemu/log
}

dbus_configuration() {
	cat <<-END
		<busconfig><listen>$DBUS_SESSION_BUS_ADDRESS</listen><policy context="default">
		<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/>
		</policy></busconfig>
	END
}

# insert_blank KIND NAME
insert_blank() {
	cdemu DeviceUnload 0
	cdemu DeviceCreateBlank 0 "/tmp/$2.iso" "{'writer-id': <'WRITER-ISO'>, 'medium-type': <'$1'>}"
}

# burns KIND
burns() {
	insert_blank "$1" "burnt-$1"
	udfctl burn "$DRIVE" "$DATA/photos.iso"
	holds_photos
	cdemu DeviceUnload 0
	cmp "$DATA/photos.iso" "/tmp/cdemu/burnt-$1.iso"
}

masters_cd() {
	insert_blank cdr80 mastered
	mkfs.udf_rs -q -m cd --from "$DATA/photos" "$DRIVE"
	expect_match "$(udfctl disc "$DRIVE")" finalised
	holds_photos
}

# CDEmu records no packets on a CD.
fills_cd_with_vat() {
	insert_blank cdr74 vat
	expect_error "cannot record this disc in packets" mkfs.udf_rs -q "$DRIVE"
	expect_match "$(udfctl disc "$DRIVE")" "state: blank"
	mkfs.udf_rs -q --from "$DATA/photos" "$DRIVE"
	holds_photos
	expect_match "$(udfctl disc "$DRIVE")" finalised
	cdemu DeviceUnload 0
	cp /tmp/cdemu/vat*.iso "$DATA/cd.img"
}

# records KIND
records() {
	local tracks
	insert_blank "$1" "$1"
	mkfs.udf_rs -q "$DRIVE"
	record_and_change_photos
	udfctl close "$DRIVE"
	mount -t udf_rs -o ro "$DRIVE" /mnt
	photos_are_changed
	umount /mnt
	cdemu DeviceUnload 0

	# CDEmu keeps each track in a file of its own.
	mapfile -t tracks < <(printf '%s\n' "/tmp/cdemu/$1"*.iso | sort -V)
	cat "${tracks[@]}" >"$DATA/$1.img"
	attach "$DATA/$1.img" 2048
	c_driver_agrees "$LOOP"
}

guest() {
	start_cdemu
	check "a DVD+R is formatted, recorded, added to and closed" records dvd+r
	check "a BD-R is formatted, recorded, added to and closed" records bdr
	for kind in cdr80 dvd+r bdr; do
		check "an image is burnt on $kind" burns "$kind"
	done
	check "a folder is mastered on a CD-R" masters_cd
	check "a CD-R gets a volume with a VAT in one track" fills_cd_with_vat
}

verify() {
	check "the DVD+R is sound" is_sound dvd+r.img
	check "the BD-R is sound" is_sound bdr.img
	check "the CD-R is sound" is_sound cd.img
}

run_phase "$@"
