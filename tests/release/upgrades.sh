#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Installs the DKMS package beside the oldest kernel that it is for, and then what upgrades would
# bring. Whatever becomes of the module, apt has to succeed.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"
# shellcheck source=tests/kernel/debian.sh
. "$top/tests/kernel/debian.sh"

oldest=7.2
kernel=$(KERNEL=debian-$oldest "$top/tests/kernel/setup.sh" also build-essential debhelper dh-dkms)
release=$(<"$kernel/release")
work=$cache/upgrades
root=$work/root
mkdir -p "$work"
lock "$work/lock"

# installs TEXT PACKAGE...: apt succeeds, and says TEXT.
installs() {
	say "installing ${*:2}"
	in_root "$root" 0:0 apt-get install --yes --no-install-recommends "${@:2}" >"$work/log" 2>&1 ||
		die "apt failed; see $work/log"
	grep -A 9 '^udf_rs: ' "$work/log" || true
	grep -qF "$1" "$work/log" || die "apt should say '$1'; see $work/log"
}

# pretend RELEASE: makes the package $work/RELEASE.deb, with headers that nothing compiles against.
pretend() {
	local tree=$work/pretend headers=$work/pretend/usr/lib/modules/$1/build

	rm -rf "$tree"
	mkdir -p "$tree/DEBIAN" "$headers"/{include/config,rust}
	cp "$root/usr/src/linux-headers-$release/include/config/auto.conf" "$headers/include/config"
	touch "$headers/rust/libkernel.rmeta"
	printf 'modules:\n\t@echo "error: this kernel has changed"; false\n' >"$headers/Makefile"
	printf '%s\n' "Package: linux-headers-$1" 'Version: 1' 'Architecture: all' 'Maintainer: none' \
		'Description: none' >"$tree/DEBIAN/control"
	# As the scripts of a kernel's packages do.
	printf '#!/bin/sh\nexec run-parts --exit-on-error --arg=%s /etc/kernel/header_postinst.d\n' "$1" |
		install /dev/stdin "$tree/DEBIAN/postinst"
	dpkg-deb --root-owner-group --build "$tree" "$work/$1.deb" >/dev/null
}

(cd "$top" && cargo build --workspace && make deb TOOLS=keep)
as_root rm -rf --one-file-system "$root"
as_root cp -a "$kernel/root/." "$root"
# shellcheck disable=SC2016 # dpkg-query expands these
source_package=$(in_root "$root" 0:0 dpkg-query -Wf '${Package}=${Version}' "linux-source-$oldest")
in_root "$root" 0:0 dpkg --purge "linux-source-$oldest"

installs "apt install $source_package" "$top"/target/deb/udf-rs-dkms_*.deb
pretend 6.12.0
installs "passed over Linux 6.12.0" "$work/6.12.0.deb"
pretend 99.0.0
installs "error: this kernel has changed" "$work/99.0.0.deb"
installs "building the module for Linux $release" "$source_package"
in_root "$root" 0:0 modinfo -k "$release" udf_rs

in_root "$root" 0:0 apt-get purge --yes udf-rs-dkms
[[ ! $(find "$root"/{usr/lib/modules,var/log} -name 'udf[-_]rs*') ]] || die "the package left files behind"
as_root rm -rf --one-file-system "$root"
