#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The module loads into an unpatched kernel and leaves again.
. "$(dirname "$0")/lib.sh"

reloads() {
	rmmod udf_rs
	[[ ! -e /sys/module/udf_rs ]] || fail "the module is still there"
	insmod "$MODULE"
	expect_eq "$(</sys/module/udf_rs/initstate)" live
}

# It may be built outside the tree (O), and be unsigned (E).
taints_only_as_out_of_tree() {
	expect_match "$(</sys/module/udf_rs/taint)" '^O?E?$'
}

guest() {
	check "unloads and loads again" reloads
	check "is free software with no forced symbols" taints_only_as_out_of_tree
}

run_phase "$@"
