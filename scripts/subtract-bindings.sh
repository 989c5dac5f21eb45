#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: subtract-bindings.sh OURS KERNELS
#
# Prints the items of the bindgen output OURS that the kernel's own bindings
# lack, so that both share one Rust type for each C type. A structure that the
# kernel's bindings only declare counts as lacking.
#
# bindgen's blocklist cannot do this: it stops deriving Copy for whatever holds
# a blocked type, which changes how unions are represented.
set -eu

# One line for each of the kernel's items, however the file is formatted.
kernel_items() {
	tr -s ' \n' '  ' <"$1" | LC_ALL=C grep -oE \
		'pub (struct|union|type|const|static mut|static|fn) \w+( ?\{ (_unused|pub _address)| ?\( ?& ?(mut )?self)?'
}

kernel_items "$2" | LC_ALL=C awk '
# Types and values have separate name spaces.
function key(kind, name) {
	return (kind ~ /struct|union|type/ ? "type " : "value ") name
}

function key_of(text,    word, n) {
	gsub(/[ \n]+/, " ", text)
	if (text ~ /^impl/) {
		sub(/^impl(<[^>]*>)? ([^ ]+ for )?/, "", text)
		match(text, /^[A-Za-z0-9_]+/)
		return key("type", substr(text, 1, RLENGTH))
	}
	if (!match(text, /pub (struct|union|type|const|static mut|static|fn) [A-Za-z0-9_]+/))
		return ""
	n = split(substr(text, RSTART, RLENGTH), word, " ")
	return key(word[2], word[n])
}

FILENAME == "-" {
	if (/ _(unused|address)$/)
		declared[key_of($0)] = 1
	else if (!/self$/)
		defined[key_of($0)] = 1
	if ($2 == "struct")
		is_struct[$3] = 1
	next
}

/^ *\/\/\// { next }

# Anonymous enums are numbered in order of appearance, so the names mean
# different things in the two files.
{
	line = $0
	while (match(line, /[ (]_bindgen_ty_/))
		line = substr(line, 1, RSTART) "anonymous_" substr(line, RSTART + RLENGTH)
	gsub(/__kernel_size_t/, "usize", line)
	gsub(/__kernel_(ssize|ptrdiff)_t/, "isize", line)
	if (split(line, word, /[ :;]+/) == 7 && line ~ /^pub use self::/)
		line = "pub type " word[6] " = " word[4] ";"
	item = item line "\n"
}

# An item ends at an unindented "}" or ";", or at the ";" of a wrapped constant.
/^[^ ].*[;}]$/ || /^}$/ || (/;$/ && item ~ /^pub (const|type) /) {
	name = key_of(item)
	if (name ~ /^value (udf_rs_helper|UDF_RS_CONST)_/) {
		symbol = plain = substr(name, 7)
		sub(/^(udf_rs_helper|UDF_RS_CONST)_/, "", plain)
		sub("pub fn " symbol, "#[link_name = \"" symbol "\"]\n    pub fn " plain, item)
		sub("pub const " symbol, "pub const " plain, item)
		defined["value " plain] = 1
	} else if (item ~ /^[^{]*\{\n *(_unused|pub _address):/ && name in declared) {
		defined[name] = 1
	} else if (split(item, word, /[ \n:]+/) > 4 && word[2] == "const" && word[4] in is_struct) {
		# The kernel has made a structure of this enum, with constants of its own.
		defined[name] = 1
	}
	items[++count] = item
	names[count] = name
	item = ""
}

END {
	for (i = 1; i <= count; i++)
		if (!(names[i] in defined))
			printf "%s", items[i]
}' - "$1"
