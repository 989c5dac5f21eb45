#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Prints the directory of a root that holds Debian's CDEmu, for a guest to run. Debian 12 has
# no such package, so it comes with its own libraries.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/env.sh"
# shellcheck source=tests/kernel/apt.sh
. "$top/tests/kernel/apt.sh"

root=$cache/cdemu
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
	mv "$root.new" "$root"
fi >&2
echo "$root"
