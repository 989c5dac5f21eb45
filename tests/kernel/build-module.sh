#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Builds udf_rs.ko against the guest kernel and prints its path. The kernel's
# build directory is linked beside it as "kernel". CLIPPY=1 lints instead.
# SECURE=n leaves Secure UDF out.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/env.sh"
# shellcheck source=tests/kernel/debian.sh
. "$top/tests/kernel/debian.sh"

kernel=$("$top/tests/kernel/setup.sh")
checkout=$(sha256sum <<<"$top")
output=$cache/module/${checkout:0:12}-${kernel##*/}
[[ ${SECURE:-} != n ]] || output+=-plain
goal=(modules)
if [[ ${CLIPPY:-} == 1 ]]; then
	output+=-clippy
	goal=(CLIPPY=1 KRUSTFLAGS=-Dwarnings rust_udf.o)
fi

mkdir -p "$output"
lock "$output/lock"
ln -sfn "$kernel" "$output/kernel"
if ! is_debian_kernel; then
	kbuild -C "$kernel" M="$top" MO="$output" SECURE="${SECURE:-}" "${goal[@]}" >&2
elif [[ ${CLIPPY:-} == 1 ]]; then
	die "CLIPPY=1 does not work with KERNEL=$KERNEL"
else
	as_builder "$kernel" SECURE="${SECURE:-}" "$top/scripts/build-against.sh" \
		"/lib/modules/$(<"$kernel/release")/build" "$output" >&2
fi
[[ ${CLIPPY:-} == 1 ]] || echo "$output/udf_rs.ko"
