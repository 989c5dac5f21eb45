#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: list-bindings.sh LIBBINDINGS.rmeta OUTPUT RUSTC [FLAG...]
#
# Asks the compiler which items the kernel's bindings have, and writes as much of their source as
# subtract-bindings.sh reads.
set -eu

metadata=$1
output=$2
shift 2
# make has closed its job server.
unset MAKEFLAGS MFLAGS
trap 'rm -f "$output".*' EXIT

"$1" -Zls=items "$metadata" | LC_ALL=C awk '
BEGIN {
	keyword["Struct"] = "struct"; keyword["Union"] = "union"; keyword["TyAlias"] = "type"
	keyword["Const"] = "const"; keyword["Static"] = "static"; keyword["Fn"] = "fn"
}
$2 == "Mod" { is_generated = $3 == "bindings_raw" }
is_generated && $1 == "Public" && $2 in keyword { print "pub", keyword[$2], $(NF - 1) }' >"$output.items"

# A structure that is only declared has one of these two fields. Each line of the probe asks for one.
LC_ALL=C awk '$2 == "struct" {
	print "const _: usize = core::mem::offset_of!(bindings::" $3 ", _unused);"
	print "const _: usize = core::mem::offset_of!(bindings::" $3 ", _address);"
}' "$output.items" | sed '1s/^/#![no_std] /' >"$output.rs"
"$@" -Zunstable-options --sysroot=/dev/null -L "${metadata%/*}" --extern bindings \
	--crate-type rlib --crate-name probe --emit=metadata="$output.rmeta" --error-format=short \
	"$output.rs" 2>"$output.errors" || true
if ! grep -q 'error\[E0609\]' "$output.errors"; then
	echo "udf_rs: cannot read the kernel's bindings from $metadata" >&2
	head "$output.errors" >&2
	exit 1
fi

# E0616 says that the field is there, and private.
LC_ALL=C awk '
FILENAME ~ /errors$/ {
	if (/: error/ && !/E0616/ && match($0, /\.rs:[0-9]+:/))
		lacks[substr($0, RSTART + 4, RLENGTH - 5)] = 1
	next
}
$2 == "struct" {
	line += 2
	if (!((line - 1) in lacks && line in lacks))
		$0 = $0 " { _unused"
}
{ print $0 ";" }' "$output.errors" "$output.items" >"$output"
