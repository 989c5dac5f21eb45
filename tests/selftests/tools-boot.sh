#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# SeaBIOS and OVMF boot mastered images, as discs and as sticks.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/how-tos.sh"

LARGE=$((5 << 30))

# The large file comes first, so that the loaders find all the others beyond it.
prepare() {
	local isolinux=(--boot-bios isolinux/isolinux.bin --hybrid --label LIVE --from live)

	extract_how_tos "$CHECKOUT"
	mkdir -p live/{boot/grub,isolinux}
	truncate -s "$LARGE" live/0-large
	echo 'the very end' >>live/0-large
	cat >live/boot/grub/grub.cfg <<-END
		serial
		terminal_output serial
		hexdump -s $LARGE /0-large
	END
	cp /usr/lib/ISOLINUX/isolinux.bin /usr/lib/syslinux/modules/bios/ldlinux.c32 live/isolinux
	printf '%s\n' 'SERIAL 0' 'PROMPT 1' >live/isolinux/isolinux.cfg
	how_to make-it-boot
	mkfs.udf_rs -q "${isolinux[@]}" isolinux.iso
	[[ ${LONG:-} ]] || return 0
	mkfs.udf_rs -q --iso-only "${isolinux[@]}" --boot-efi boot/efi.img plain.iso
}

# boots IMAGE disc|stick seabios|ovmf: a loader uses the serial line only once it has read its
# configuration.
boots() {
	local options=(-drive "if=none,id=image,format=raw,readonly=on,file=$DATA/$1") pid

	case $2 in
	disc) options+=(-device 'ide-cd,drive=image,bootindex=0') ;;
	stick) options+=(-device qemu-xhci -device 'usb-storage,drive=image,bootindex=0') ;;
	esac
	[[ $3 == seabios ]] || options+=(-bios /usr/share/ovmf/OVMF.fd)
	: >serial
	timeout 120 qemu-system-x86_64 -nodefaults -display none -vga std -m 256 -no-reboot \
		-serial file:serial "${options[@]}" &
	pid=$!
	until grep -qaE 'the very end|^boot:' serial; do
		kill -0 "$pid" || fail "it did not boot: $(cat -v serial)"
		sleep 0.2
	done
	kill "$pid"
	wait "$pid" || :
}

verify() {
	local medium

	for medium in disc stick; do
		check "SeaBIOS boots GRUB from a $medium" boots live.iso "$medium" seabios
		check "SeaBIOS boots ISOLINUX from a $medium" boots isolinux.iso "$medium" seabios
		check "OVMF boots GRUB from a $medium" boots live.iso "$medium" ovmf
		[[ ${LONG:-} ]] || continue
		check "without UDF, SeaBIOS boots from a $medium" boots plain.iso "$medium" seabios
		check "without UDF, OVMF boots from a $medium" boots plain.iso "$medium" ovmf
	done
	[[ ! ${LONG:-} ]] ||
		check "the image equals its folder" udfctl verify --against "$DATA/live" "$DATA/live.iso"
}

run_phase "$@"
