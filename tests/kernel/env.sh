# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths and tools that the set-up scripts share.

# The kernel series, and the Debian suite that serves it. KERNEL=debian-SERIES takes another.
series=7.3
suite=trixie-backports
[[ ${KERNEL:-} != debian-* ]] || series=${KERNEL#debian-}

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/udf_rs

# Debian's compiler comes first: it is the one that has the source of `core`.
export PATH=/usr/bin:/usr/sbin:$cache/bindgen/bin:$PATH

say() {
	printf 'udf_rs: %s\n' "$*" >&2
}

die() {
	say "$@"
	exit 1
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	else
		command -v sudo >/dev/null || die "there is no sudo, and this needs root: $*"
		sudo "$@"
	fi
}

is_debian_kernel() {
	[[ ${KERNEL:-} == debian || ${KERNEL:-} == debian-* ]]
}

# kbuild takes many settings from the environment, and none of ours are for it.
# A line "# make: NAME=VALUE" in the fragment that KERNEL names is one.
kbuild() {
	local settings

	mapfile -t settings < <(sed -n 's/^# make: //p' "$top/tests/kernel/${KERNEL:-base}.config")
	env -i PATH="$PATH" LIBCLANG_PATH=/usr/lib/llvm-19/lib \
		make --no-print-directory -j"$(nproc)" "${settings[@]}" "$@"
}

# The major version of the LLVM inside rustc, whose tools can read its profiles.
llvm_version() {
	rustc --version --verbose | sed -n 's/^LLVM version: \([0-9]*\).*/\1/p'
}

# Holds the lock file $1 until the calling shell ends.
lock() {
	exec 9>"$1"
	flock -n 9 && return
	say "waiting for another build that holds $1"
	flock 9
}
