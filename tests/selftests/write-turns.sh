#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# udf_rs and the C driver take turns at random operations, and read each other's files the same.
# needs: timeout=3000
. "$(dirname "$0")/lib.sh"

LAYOUTS=("-r 1.02 -b 512" "-r 2.01 -b 512" "-r 2.01 -b 2048 --ad short")

prepare() {
	if [[ ${LONG:-} == 1 ]]; then
		seq 20 >seeds
	else
		echo 1 >seeds
	fi
}

# take_turns SEED MKFS_OPTION...
take_turns() {
	truncate -s 4M volume.img
	mkfs.udf_rs -q "${@:2}" volume.img
	attach volume.img
	python3 -IS "$TESTS/selftests/common/turns.py" "$LOOP" "$1" 8
}

guest() {
	local seed index

	for seed in $(<"$DATA/seeds"); do
		for index in "${!LAYOUTS[@]}"; do
			# shellcheck disable=SC2086 # a list of options
			check "${LAYOUTS[index]}: seed $seed" take_turns "$seed$index" ${LAYOUTS[index]}
		done
	done
}

run_phase "$@"
