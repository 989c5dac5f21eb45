#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: install-in-tree.sh KDIR
# Puts the driver, its Kconfig entry, its manual and its selftests into a Linux source tree.
# Running it again replaces them.
set -euo pipefail

top=$(cd "$(dirname "$0")/.." && pwd -P)
if ! grep -sqxF 'source "fs/udf/Kconfig"' "$1/fs/Kconfig"; then
	echo "udf_rs: KDIR='$1' is not a Linux source tree" >&2
	exit 1
fi
cd "$1"

# add_after FILE PATTERN LINE: adds the line after the pattern's, unless it is there.
add_after() {
	grep -qxF "$3" "$1" || sed -i "\\|$2|a\\$3" "$1"
	grep -qxF "$3" "$1" || { echo "udf_rs: found no place for its line in $1" >&2 && exit 1; }
}

rm -rf fs/udf_rs
mkdir -p fs/udf_rs/scripts
cp -r "$top"/{Kconfig,rust_udf.rs,fs} fs/udf_rs
cp "$top"/scripts/{list,subtract}-bindings.sh fs/udf_rs/scripts
# The licence, and the part that kbuild reads in a tree.
sed -n '1,2p; /^obj-/,/^else$/p' "$top/Makefile" | head -n -2 >fs/udf_rs/Makefile
echo bindings_generated.rs >fs/udf_rs/.gitignore
add_after fs/Kconfig '^source "fs/udf/Kconfig"' 'source "fs/udf_rs/Kconfig"'
# shellcheck disable=SC2016 # make expands this
add_after fs/Makefile 'CONFIG_UDF_FS' 'obj-$(CONFIG_UDF_RS_FS)		+= udf_rs/'

cp "$top"/Documentation/ABI/testing/* Documentation/ABI/testing
# Version 0.1.0 put its pages beside the folder, and Sphinx would find their labels twice.
rm -rf Documentation/filesystems/udf_rs Documentation/filesystems/udf_rs[-.]*
sed -i '/^   udf_rs$/d' Documentation/filesystems/index.rst
cp -r "$top/Documentation/filesystems/udf_rs" Documentation/filesystems
cp "$top/Documentation/dev-tools/udf_rs-testing.rst" Documentation/dev-tools
add_after Documentation/filesystems/index.rst '^   udf$' '   udf_rs/index'
add_after Documentation/dev-tools/index.rst '^   kselftest$' '   udf_rs-testing'

selftests=tools/testing/selftests/filesystems/udf_rs
rm -rf $selftests
mkdir -p $selftests/{runner,selftests}
cp "$top"/tests/kselftest/* $selftests
cp "$top/tests/runner/release" $selftests/runner
cp -r "$top"/tests/selftests/{lib.sh,common} $selftests/selftests
for test in "$top"/tests/selftests/*.sh; do
	name=${test##*/}
	# These need a machine that is booted for them, or the rest of the project's source.
	[[ $name != lib.sh ]] || continue
	! grep -qE '^companion\(\)|^# needs:.* (append|disks|kernel|memory)=|CHECKOUT' "$test" || continue
	cp "$test" $selftests/selftests
	ln -s standalone "$selftests/$name"
done
add_after tools/testing/selftests/Makefile '^TARGETS += filesystems/fat$' \
	'TARGETS += filesystems/udf_rs'
