# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
#
# What an arm64 guest has in place of the host's /usr. Source it after env.sh and apt.sh.

# Unpacks the guest's packages into $userland, from the suites that the host has its own from.
# It is also the sysroot of the guest's Rust programs, so it gets the library of the host's rustc.
unpack_userland() (
	local library

	[[ ! -d $userland ]] || return 0
	lock "$cache/userland.lock"
	[[ ! -d $userland ]] || return 0

	say "fetching an arm64 userland"
	rm -rf "$userland.new" && mkdir -p "$userland.new"/usr/{bin,lib,sbin}
	cd "$userland.new" || return
	ln -s usr/{bin,lib,sbin} .
	open_own_suites "$PWD/apt"
	library=$(dpkg-query --search "$(rustc --print target-libdir)" | cut -d : -f 1)
	# shellcheck disable=SC2046 # one word a package
	unpack_with_dependencies . '?essential' mawk $(listed guest-packages) \
		"$library=$(dpkg-query -Wf '${Version}' "$library")"
	rm -rf apt

	# The packages' own scripts would do this.
	mkdir -p usr/local/sbin
	ln -s mawk usr/bin/awk
	ln -s which.debianutils usr/bin/which
	python3 -m compileall -q usr/lib/python3.*
	mv "$userland.new" "$userland"
)
