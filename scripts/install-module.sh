#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: install-module.sh KDIR
# Installs what `make KDIR=` built under $DESTDIR/lib/modules, as kbuild does any module.
set -euo pipefail

top=$(cd "$(dirname "$0")/.." && pwd -P)
if [[ ! $1 || ! -f $top/target/kbuild/udf_rs.ko ]]; then
	echo "udf_rs: run 'make KDIR=dir' first, then 'make KDIR=dir modules_install'" >&2
	exit 1
fi
make -C "$1" M="$top" MO="$top/target/kbuild" INSTALL_MOD_PATH="${DESTDIR:+$(realpath -m "$DESTDIR")}" \
	modules_install
# kbuild skips this without a System.map, which Debian's headers lack.
[[ ${DESTDIR:-} ]] ||
	depmod "$(sed -n 's/^#define UTS_RELEASE "\(.*\)"/\1/p' "$1/include/generated/utsrelease.h")"
