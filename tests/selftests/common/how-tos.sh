# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The commands of the manual's how-tos, as scripts.

# extract_how_tos CHECKOUT: each block with a name becomes NAME.sh in the current directory.
extract_how_tos() {
	awk '/^   :name: / { out = $2 ".sh"; next } /^[^ ]/ { out = "" } out { print substr($0, 4) >out }' \
		"$1/Documentation/filesystems/udf_rs/howto.rst"
}

how_to() {
	bash -eu "$DATA/$1.sh"
}
