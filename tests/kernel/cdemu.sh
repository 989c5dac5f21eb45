#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: cdemu.sh DIRECTORY
# Prints the directory of a root that holds Debian's CDEmu, for a guest to run. Debian 12 has
# no such package, so it comes with its own libraries. DIRECTORY gets its module, vhba.ko.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/env.sh"
# shellcheck source=tests/kernel/apt.sh
. "$top/tests/kernel/apt.sh"
# shellcheck source=tests/kernel/debian.sh
. "$top/tests/kernel/debian.sh"

destination=$(realpath "$1")
kernel=$("$top/tests/kernel/setup.sh")
root=$exercisers/cdemu
lock "$root.lock"
if [[ ! -d $root ]]; then
	say "fetching CDEmu"
	rm -rf "$root.new" && mkdir -p "$root.new"/{apt,dev,proc,sys,tmp} && cd "$root.new/apt"
	open_suites "$PWD" trixie
	unpack_with_dependencies .. dbus-daemon libao4 libglib2.0-bin libmirage11
	# These two would bring systemd and a compiler along.
	suite_apt download cdemu-daemon vhba-dkms
	for package in *.deb; do
		dpkg-deb --extract "$package" ..
	done
	cd .. && rm -rf apt && ln -s usr/lib usr/lib64 .
	# The daemon loads each plug-in in turn at one address, which crashes it in QEMU 7.2 with
	# 64 KiB pages. The tests need only this one.
	find usr/lib/*/libmirage-*/ -name '*.so' ! -name image-iso.so -delete
	mv "$root.new" "$root"
fi >&2

output=$cache/module/vhba-${kernel##*/}
[[ -d $output ]] || cp -r "$root"/usr/src/vhba-* "$output"
# The kernel has given queuecommand an enum for its result, where vhba has an int.
goal=(M="$output" KCFLAGS=-Wno-incompatible-pointer-types modules)
if is_debian_kernel; then
	as_builder "$kernel" make -C "/lib/modules/$(<"$kernel/release")/build" "${goal[@]}"
else
	kbuild -C "$kernel" "${goal[@]}"
fi >&2
cp "$output/vhba.ko" "$destination"
echo "$root"
