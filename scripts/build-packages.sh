#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `make deb`: builds the Debian packages udf-rs-dkms and udf-rs-tools in target/deb.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! command -v dpkg-buildpackage >/dev/null; then
	echo "udf_rs: building packages needs: apt install build-essential debhelper dh-dkms" >&2
	exit 1
fi

version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
changed=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export CARGO_TARGET_DIR

# debhelper writes into the tree that it builds, so it gets a copy.
rm -rf target/deb
mkdir -p target/deb/source
cp -a Cargo.{toml,lock} CHANGELOG.md Documentation Kconfig Makefile rust_udf.rs fs scripts tests \
	tools tools/packaging/debian target/deb/source
cd target/deb/source
cat >debian/changelog <<END
udf-rs ($version) unstable; urgency=medium

  * Built from the source of udf_rs $version.

 -- $(sed -n 's/^Maintainer: //p' debian/control)  $(date --rfc-email --utc --date "@$changed")
END
MAKEFLAGS='' DEB_BUILD_OPTIONS="noautodbgsym ${DEB_BUILD_OPTIONS:-}" \
	dpkg-buildpackage --build=binary --no-sign
cd ..
rm -rf source
ls "$PWD"/*.deb
