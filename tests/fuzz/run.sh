#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `make fuzz` and `make fuzz-coverage`. TIME is in seconds, and JOBS counts processes.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"
cd "$top"
unset MAKEFLAGS

state=$cache/fuzz
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export UDF_RS_SEEDS=$work/seeds

fuzz() {
	local seed status=0 jobs=()

	"$cache/cargo-fuzz/bin/cargo-fuzz" build --fuzz-dir tests/fuzz --target-dir target/fuzz \
		--dev --sanitizer none --no-trace-compares --features libfuzzer volume
	# libFuzzer starts itself for each job, so a rebuild must not replace it.
	cp target/fuzz/*/debug/volume "$work"
	for seed in "$UDF_RS_SEEDS"/*.img; do
		seed=$(basename "$seed" .img)
		printf '%s\n' "$seed" 'Walk 0 0' 'Check 0 0' >"$state/corpus/$seed"
	done

	((${JOBS:-1} == 1)) || jobs=(-fork="$JOBS" -ignore_timeouts=0 -ignore_ooms=0)
	# The harness counts reads and memory. The time limit is for a loop that needs neither.
	command time --quiet --append --output "$state/runs" --format '%U %S' "$work/volume" \
		"${jobs[@]}" -max_total_time="${TIME:-600}" -timeout=300 -report_slow_units=300 \
		-max_len=4096 -entropic_scale_per_exec_time=1 -print_final_stats=1 -print_funcs=0 \
		-artifact_prefix="$state/findings/" "$state/corpus" || status=$?
	say "the corpus has had $(awk '{ sum += $1 + $2 } END { printf "%d", sum }' "$state/runs") CPU-seconds"
	return "$status"
}

# Only the replay counts, and not the making of the seeds.
coverage() {
	local llvm program=target/coverage/debug/mutant

	llvm=/usr/lib/llvm-$(llvm_version)/bin
	RUSTFLAGS=-Cinstrument-coverage LLVM_PROFILE_FILE=$work/build.profraw \
		cargo build --quiet --target-dir target/coverage --package udf-fuzz --bin mutant
	# A running fuzzer replaces inputs by shorter ones.
	cp -r "$state/corpus" "$work" || say "going on without those"
	find "$work/corpus" -type f -print0 | LLVM_PROFILE_FILE=$work/replay-%m.profraw \
		xargs -0 "$program" replay "$UDF_RS_SEEDS" >/dev/null
	"$llvm/llvm-profdata" merge "$work"/replay-*.profraw -o "$work/profile"
	"$llvm/llvm-cov" show --instr-profile "$work/profile" "$program" >target/coverage/lines.txt
	"$llvm/llvm-cov" export --instr-profile "$work/profile" --format lcov "$program" | awk -F: '
		$1 == "SF" { part = match($2, /\/fs\/[a-z0-9]+\//) ? substr($2, RSTART + 1, RLENGTH - 1) : "" }
		$1 == "LF" { lines[part] += $2 }
		$1 == "LH" { hit[part] += $2 }
		END {
			for (part in lines)
				if (part != "")
					printf "%-12s %5d of %5d lines, %.1f%%\n", part, hit[part], lines[part],
						100 * hit[part] / lines[part]
		}' | sort
	say "each line's count is in target/coverage/lines.txt"
}

tests/kernel/setup.sh "$1" >/dev/null
[[ ${TIME:-1}${JOBS:-1} =~ ^[0-9]+$ ]] || die "TIME and JOBS are numbers"
mkdir -p "$state"/{corpus,findings}
cargo run --quiet --package udf-fuzz --bin mutant seeds "$UDF_RS_SEEDS"
"$1"
