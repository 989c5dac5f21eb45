#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: build-against.sh KDIR [OUTPUT]
# Builds udf_rs.ko against a kernel tree or a distribution's headers. Without OUTPUT, the module
# goes to the top of the checkout and its objects to target/kbuild, because kbuild refuses builds
# elsewhere once the source tree holds any.
set -euo pipefail

top=$(cd "$(dirname "$0")/.." && pwd -P)
kernel=$1
output=${2:-$top/target/kbuild}
config=$kernel/include/config/auto.conf

die() {
	printf 'udf_rs: %s\n' "$1" >&2
	printf '        %s\n' "${@:2}" >&2
	exit 1
}

check_kernel() {
	local missing=() option

	[[ -f $config ]] || die "$kernel is not the build directory of a kernel." \
		"Install the kernel's headers and give KDIR=/lib/modules/RELEASE/build," \
		"or configure and build the tree first."
	grep -qx CONFIG_RUST=y "$config" || die "the kernel in $kernel was built without CONFIG_RUST." \
		"Use a kernel that has it, such as the one in Debian's backports. In a tree of your own," \
		"run 'make rustavailable', enable General setup > Rust support, and rebuild."
	grep -qx CONFIG_64BIT=y "$config" || die "the kernel in $kernel is a 32-bit one." \
		"The module needs a 64-bit kernel. The tools work without it."
	# A module that is built outside the tree cannot select anything.
	while read -r option; do
		grep -q "^CONFIG_$option=" "$config" || missing+=("CONFIG_$option")
	done < <(sed -n '/^config UDF_RS_FS_SECURE/q; s/^\tselect //p' "$top/Kconfig")
	((${#missing[@]} == 0)) || die "the kernel in $kernel lacks ${missing[*]}." \
		"Run 'make in-tree KDIR=SOURCE_TREE' and enable CONFIG_UDF_RS_FS, which selects them."
}

# Only the compiler that built the kernel can read its crates and name their symbols.
find_rustc() {
	local wanted candidate candidates=("${RUSTC:-rustc}") found=()

	wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT=//p' "$config")
	[[ ${RUSTC:-} ]] || candidates+=(/usr/bin/rustc)
	for candidate in "${candidates[@]}"; do
		found+=("$candidate is $("$candidate" --version 2>/dev/null || echo missing)")
		if [[ ${found[-1]} == "$candidate is $wanted" ]]; then
			echo "$candidate"
			return
		fi
	done
	die "the kernel was built with $wanted, and so must the module be." "${found[@]}" \
		"Install that compiler, and name it with RUSTC=path if it is not on PATH." \
		"For Debian's kernels, it is the rustc of the stable release, not that of backports."
}

check_kernel
RUSTC=$(find_rustc)
export RUSTC
PATH+=:${XDG_CACHE_HOME:-$HOME/.cache}/udf_rs/bindgen/bin
command -v "${BINDGEN:-bindgen}" >/dev/null || die "there is no bindgen." \
	"Install version 0.71.1 or later: 'apt install bindgen' or 'cargo install bindgen-cli'."
[[ -f $kernel/rust/libkernel.rmeta ]] || kernel=$("$top/scripts/regenerate-metadata.sh" "$kernel")

make -C "$kernel" M="$top" MO="$output" RUSTC="$RUSTC" modules
[[ ${2:-} ]] || cp "$output/udf_rs.ko" "$top"
