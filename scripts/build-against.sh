#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: build-against.sh KDIR
# Builds ./udf_rs.ko against a kernel tree. The objects go to target/kbuild,
# because kbuild refuses builds elsewhere once the source tree holds any.
set -euo pipefail

top=$(cd "$(dirname "$0")/.." && pwd -P)
config=$1/include/config/auto.conf
if ! grep -sqx CONFIG_RUST=y "$config"; then
	echo "udf_rs: $1 is not a kernel tree that was built with CONFIG_RUST=y" >&2
	exit 1
fi

# Only the compiler that built the kernel can read its crates.
if [[ -x /usr/bin/rustc ]] && grep -qF "$(/usr/bin/rustc --version)" "$config"; then
	PATH=/usr/bin:$PATH
fi
PATH+=:${XDG_CACHE_HOME:-$HOME/.cache}/udf_rs/bindgen/bin

make -C "$1" M="$top" MO="$top/target/kbuild" modules
cp "$top/target/kbuild/udf_rs.ko" "$top"
