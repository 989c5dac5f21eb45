#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Installs the driver into a copy of the kernel's source, runs the kernel's checkers on it, and builds
# it with each of its options. Built in, it boots from a UDF root. RUSTC names another compiler.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"
# shellcheck source=tests/release/tree.sh
. "$top/tests/release/tree.sh"

check_style() (
	cd linux
	scripts/checkpatch.pl --terse --no-summary --file \
		fs/udf_rs/{Kconfig,Makefile} fs/udf_rs/fs/linux/*.[ch]
	rustfmt --check --config-path .rustfmt.toml fs/udf_rs/rust_udf.rs
)

# build DIRECTORY [OPTION=VALUE...]: a kernel from in-tree.config and those options.
build() {
	local make=(kbuild -s -C linux O="$work/$1" RUSTC="${RUSTC:-rustc}") option

	say "building a kernel in $work/$1${2:+ with ${*:2}}"
	mkdir -p "$1"
	{
		cat "$top/tests/kernel/in-tree.config"
		(($# == 1)) || printf 'CONFIG_%s\n' "${@:2}"
	} | tac | awk -F = '!seen[$1]++' >"$1/wanted.config"
	"${make[@]}" tinyconfig >/dev/null
	(cd "$1" && ../linux/scripts/kconfig/merge_config.sh -m .config wanted.config >/dev/null)
	"${make[@]}" olddefconfig
	for option in "${@:2}"; do
		grep -qxF -e "CONFIG_$option" -e "# CONFIG_${option%=n} is not set" "$1/.config" ||
			die "Kconfig has dropped $option"
	done
	rm -f "$1/fs/udf_rs/udf_rs.ko"
	"${make[@]}" vmlinux
	! grep -qx CONFIG_MODULES=y "$1/.config" || "${make[@]}" modules
}

# boots DIRECTORY TYPE [KERNEL_ARGUMENT]: that kernel writes to a root that it mounts as TYPE.
boots() {
	local programs=${CARGO_TARGET_DIR:-$top/target}/debug

	rm -rf root root.img
	mkdir -p root/{dev,proc}
	cp /bin/busybox root
	cat >root/init <<-'END'
		#!/busybox sh
		/busybox mount -t proc proc /proc
		/busybox cp /proc/mounts /mounts
		/busybox mount -o remount,ro /
		/busybox reboot -f
	END
	chmod +x root/init
	truncate --size 32M root.img
	"$programs/mkfs-udf_rs" --udfrev 2.50 --from root root.img >/dev/null

	timeout 300 qemu-system-x86_64 -nodefaults -no-reboot -display none -accel tcg \
		-m 256M -serial file:log -drive if=virtio,format=raw,file=root.img -kernel "$1/vmlinux" \
		-append "console=ttyS0 panic=-1 root=/dev/vda rw rootfstype=$2 init=/init ${3:-}"
	"$programs/fsck-udf_rs" -nf root.img
	7zz x -so root.img mounts | grep "^/dev/root / $2 rw," ||
		die "the kernel did not run from its UDF root; see $work/log"
}

# module_uses_keys yes|no: that is how Secure UDF shows in the module.
module_uses_keys() {
	local symbols found=no

	symbols=$(nm --undefined-only modular/fs/udf_rs/udf_rs.ko)
	[[ $symbols != *request_key* ]] || found=yes
	[[ $found == "$1" ]] || die "the module does not follow CONFIG_UDF_RS_FS_SECURE"
}

make_tree perl
(cd "$top" && cargo build --workspace)
cd "$work"
check_style

build least
boots least udf udf_rs.drop_in=1

# These stay on throughout, since a change of one rebuilds the whole kernel.
common=(MODULES=y KEYS=y CRYPTO=y)
build modular "${common[@]}" UDF_RS_FS=y UDF_RS_FS_SECURE=y UDF_FS=y
boots modular udf_rs
build modular "${common[@]}" UDF_RS_FS=m UDF_RS_FS_SECURE=y UDF_FS=n
module_uses_keys yes
build modular "${common[@]}" UDF_RS_FS=m UDF_RS_FS_SECURE=n UDF_FS=m
module_uses_keys no
build modular "${common[@]}" UDF_RS_FS=n UDF_FS=m
[[ ! -e modular/fs/udf_rs/udf_rs.ko ]] || die "the driver is built though it is off"
