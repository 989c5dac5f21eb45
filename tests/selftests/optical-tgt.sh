#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The DVD+R drive that tgt emulates, over iSCSI on the host's loopback address.
#
# It refuses every read until its disc is finalised, so a mount cannot add to that disc.
# It is mastered with the commands that the module shares with the tools, and then mounted.
# needs: timeout=900
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/optical.sh"

TARGET=iqn.2001-04.invalid.udf-rs:drive

prepare() {
	make_content
	touch disc.img
}

companion() {
	local port bin=${XDG_CACHE_HOME:-$HOME/.cache}/udf_rs/tgt/usr/sbin

	TGT_IPC_SOCKET=$(mktemp -d)/tgt
	export TGT_IPC_SOCKET
	trap 'rm -r "${TGT_IPC_SOCKET%/*}"; kill -KILL $!' EXIT
	port=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
	"$bin/tgtd" --foreground --nr_iothreads 1 --iscsi "portal=127.0.0.1:$port" >&2 &
	until "$bin/tgtadm" --mode system --op show >/dev/null 2>&1; do
		kill -0 $! && sleep 0.2
	done
	"$bin/tgtadm" --mode target --op new --tid 1 --targetname "$TARGET"
	"$bin/tgtadm" --mode logicalunit --op new --tid 1 --lun 1 --device-type cd --backing-store "$DATA/disc.img"
	"$bin/tgtadm" --mode target --op bind --tid 1 --initiator-address 127.0.0.1
	printf '%s\n' -drive "if=none,id=tgt,format=raw,file=iscsi://127.0.0.1:$port/$TARGET/1" \
		-device virtio-scsi-pci -device scsi-generic,drive=tgt ""
	wait
}

records() {
	expect_match "$(udfctl disc "$DRIVE")" "kind: DVD\+R.state: blank"
	tar -xf "$DATA/photos.tar"
	mkfs.udf_rs -q --closed --from photos "$DRIVE"
	# sr must learn the new size.
	echo 1 >/sys/block/sr0/device/delete
	echo - - - >/sys/class/scsi_host/host0/scan
	mount -t udf_rs "$DRIVE" /mnt
	diff -r --no-dereference photos /mnt
	umount /mnt
	c_driver_agrees "$DRIVE"
}

guest() {
	check "a DVD+R is recorded, closed and mounted" records
}

verify() {
	check "the disc is sound" is_sound disc.img
}

run_phase "$@"
