#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: bridges.sh DIRECTORY
# Builds the drivers for USB and ATA drives as modules of the guest's kernel, which is configured
# without them, and copies them to DIRECTORY. Prints their names in the order to load them.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/env.sh"

destination=$(realpath "$1")
kernel=$("$top/tests/kernel/setup.sh")
source=$cache/src/linux-source-$series
modules=(usb-common usbcore ehci-hcd ehci-bus usb-storage libata libahci ahci)
checksum=$(sha256sum <"$0")
output=$cache/module/bridges-${checksum:0:12}-${kernel##*/}
mkdir -p "$output"
lock "$output/lock"

if [[ ! -e $output/complete ]]; then
	say "building the drivers for USB and ATA"
	cp -r "$source"/drivers/{ata,scsi,usb} "$source"/lib/{genalloc,glob}.c "$output"
	cat >"$output/Kbuild" <<-'EOF'
		ccflags-y := -I$(src)/scsi
		ccflags-y += $(patsubst %,-DCONFIG_%_MODULE,USB USB_COMMON USB_EHCI_HCD USB_STORAGE ATA)
		ccflags-y += -DCONFIG_USB_PCI -DCONFIG_SATA_HOST -DCONFIG_SATA_MOBILE_LPM_POLICY=0
		ccflags-y += -DCONFIG_USB_AUTOSUSPEND_DELAY=2 -DCONFIG_USB_DEFAULT_AUTHORIZATION_MODE=1
		obj-m := usb-common.o usbcore.o ehci-hcd.o ehci-bus.o usb-storage.o libata.o libahci.o ahci.o
		usb-common-y := usb/common/common.o
		usbcore-y := genalloc.o $(patsubst %,usb/core/%.o,usb hub hcd urb message driver config file buffer \
			sysfs endpoint devio notify generic quirks devices phy port hcd-pci usb-acpi trace)
		CFLAGS_usb/core/trace.o := -I$(src)/usb/core
		ehci-hcd-y := usb/host/ehci-hcd.o
		ehci-bus-y := usb/host/ehci-pci.o usb/host/pci-quirks.o
		usb-storage-y := $(patsubst %,usb/storage/%.o,scsiglue protocol transport usb initializers \
			sierra_ms option_ms usual-tables)
		libata-y := glob.o $(patsubst %,ata/libata-%.o,core scsi eh transport trace sata)
		libahci-y := ata/libahci.o
		ahci-y := ata/ahci.o
	EOF
	kbuild -C "$kernel" M="$output" modules
	rm -r "$output"/{ata,scsi,usb}
	touch "$output/complete"
fi >&2

for module in "${modules[@]}"; do
	cp "$output/$module.ko" "$destination"
	echo "$module"
done
