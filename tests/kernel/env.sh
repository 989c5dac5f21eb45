# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths and tools that the set-up scripts share.

# The kernel series, and the Debian suite that serves it. KERNEL=debian-SERIES takes another.
series=7.3
suite=trixie-backports
[[ ${KERNEL:-} != debian-* ]] || series=${KERNEL#debian-}

# The guest's architecture, as Debian names it.
arch=amd64
[[ ${KERNEL:-} != arm64* ]] || arch=arm64

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/udf_rs

# Debian's compiler comes first: it is the one that has the source of `core`.
export PATH=/usr/bin:/usr/sbin:$cache/bindgen/bin:$PATH

# $userland is the root that the guest has its /usr from, and $exercisers holds the test programs
# that are built for it.
userland=/
exercisers=$cache
if [[ $arch == arm64 ]]; then
	userland=$cache/arm64/root
	exercisers=$cache/arm64
	export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
	export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS=--sysroot=$userland/usr
fi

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

# Prints the files that configure the kernel that KERNEL names. Later ones override earlier ones.
kernel_fragments() {
	printf '%s\n' "$top"/tests/kernel/{base,"$arch"}.config
	[[ ${KERNEL:-base} == @(base|"$arch") ]] || echo "$top/tests/kernel/$KERNEL.config"
}

# kbuild takes many settings from the environment, and none of ours are for it.
# A line "# make: NAME=VALUE" in one of the kernel's fragments is one.
kbuild() {
	local settings

	mapfile -t settings < <(kernel_fragments | xargs -d '\n' sed -n 's/^# make: //p')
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
