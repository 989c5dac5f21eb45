#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `make install`: builds the tools, and installs them with their manual pages, that of the mount
# options, their completions, and rules for udev and SELinux under $DESTDIR$PREFIX.
set -euo pipefail
cd "$(dirname "$0")/.."

root=${DESTDIR:-}${PREFIX:-/usr/local}
built=${CARGO_TARGET_DIR:-target}
if [[ ${TOOLS:-} == keep ]]; then
	built+=/debug
else
	MAKEFLAGS='' cargo build --release --locked --package udf-rs-tools
	built+=/release
fi

# generate PROGRAM KIND FILE
generate() {
	"$1" --generate "$2" | install -D -m 644 /dev/stdin "$root/share/$3"
}

for path in sbin/mkfs.udf_rs sbin/fsck.udf_rs bin/udfctl; do
	name=${path#*/}
	# Cargo allows no dot in a program's name.
	program=$built/${name/./-}
	install -D "$program" "$root/$path"
	generate "$program" man "man/man8/$name.8"
	generate "$program" bash "bash-completion/completions/$name"
	generate "$program" zsh "zsh/site-functions/_$name"
	generate "$program" fish "fish/vendor_completions.d/$name.fish"
done
install -D -m 644 Documentation/filesystems/udf_rs/udf_rs.5 "$root/share/man/man5/udf_rs.5"
install -D -m 644 tools/packaging/udf_rs.cil "$root/share/selinux/packages/udf_rs.cil"
rules=$(<tools/packaging/61-udf_rs.rules)
install -D -m 644 /dev/stdin "$root/lib/udev/rules.d/61-udf_rs.rules" \
	<<<"${rules//@BINDIR@/"${PREFIX:-/usr/local}/bin"}"
# systemd looks for the checker of the type that blkid gives, whatever fstab says.
ln -sf fsck.udf_rs "$root/sbin/fsck.udf"
