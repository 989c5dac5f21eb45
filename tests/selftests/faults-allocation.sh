#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The kernel's allocations fail, in turn and at random. Only KERNEL=debug can make them.
# needs: timeout=7200
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

KNOBS=/sys/kernel/debug

prepare() {
	prepare_layouts $((${LONG:-0} ? 256 : 32)) "${!WRITABLE[@]}"
	head -c 2M /dev/urandom >noise
}

# Lets every kind of allocation fail, in the tasks that are marked.
need_injection() {
	local kind
	[[ -d $KNOBS/failslab ]] || skip "only KERNEL=debug has failslab and fail_page_alloc"
	for kind in failslab fail_page_alloc; do
		echo 0 >"$KNOBS/$kind/probability"
		echo N >"$KNOBS/$kind/ignore-gfp-wait"
		echo Y >"$KNOBS/$kind/task-filter"
		echo 0 >"$KNOBS/$kind/verbose"
		echo -1 >"$KNOBS/$kind/times"
	done
	echo N >"$KNOBS/fail_page_alloc/ignore-gfp-highmem"
	echo 0 >"$KNOBS/fail_page_alloc/min-order"
	trap 'echo 0 >"$KNOBS/failslab/probability"; echo 0 >"$KNOBS/fail_page_alloc/probability"' EXIT
	# 9p does not survive a failure, so a marked task must find its code in memory.
	ldd /opt/udf_rs/bin/writeload | grep -o '/[^ ]*' |
		xargs cat /opt/udf_rs/bin/{fsprobe,writeload} /usr/bin/sync >/dev/null
}

# in_turn LAYOUT STRIDE
in_turn() {
	local runs
	need_injection
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	add_synced
	umount /mnt
	runs=$(fsprobe starve /mnt "$LOOP" "$2")
	((runs > 200 / $2)) || fail "only $runs allocations failed"
	is_repaired "$LOOP"
}

# mark_workers 0|1: writeback, its completions and the timer run in these.
mark_workers() {
	local task
	for task in /proc/[0-9]*; do
		if [[ $(<"$task/comm") == @(kworker|kthreadd)* ]]; then
			echo "$1" >"$task/make-it-fail"
		fi 2>/dev/null || true
	done
}

# at_random LAYOUT KIND PERCENT
at_random() {
	local load task faults
	need_injection
	attach_layout "$1"
	# The loop driver reports a short write as a whole one, so tmpfs must need no new page.
	fallocate --length "$(stat -c %s "$IMAGE")" "$IMAGE"
	mount_layout "$1" "$LOOP" errors=continue
	add_synced
	# Its heap must not have to grow.
	MALLOC_ARENA_MAX=1 MALLOC_TOP_PAD_=16777216 writeload thrash /mnt 3 500 >/tmp/faults &
	load=$!
	soon compgen -G '/mnt/f?'
	mark_workers 1
	for task in "/proc/$load/task/"*; do
		((${task##*/} == load)) || echo 1 >"$task/make-it-fail"
	done
	echo "$3" >"$KNOBS/$2/probability"
	wait "$load" && faults=$(</tmp/faults)
	echo 0 >"$KNOBS/$2/probability"
	mark_workers 0
	((${faults:-0} > 0)) || fail "no operation met a failure"
	umount /mnt
	is_repaired "$LOOP"
}

marked() {
	echo 1 >/proc/self/make-it-fail
	exec "$@"
}

# Writeback copies this content through large buffers. When memory is fragmented they come from
# vmalloc, which refuses a killed task.
killed_in_writeback() {
	need_injection
	attach_layout sparable
	make_faulty
	mount_layout sparable "$FAULTY"
	add_synced
	echo 4 >"$KNOBS/fail_page_alloc/min-order"
	echo 100 >"$KNOBS/fail_page_alloc/probability"
	dd if="$DATA/noise" of=/mnt/late bs=2M status=none
	outlives_kill marked sync /mnt/late
	umount /mnt
	mount -t udf_rs -o ro "$FAULTY" /mnt
	cmp "$DATA/noise" /mnt/late
}

guest() {
	local layouts=(metadata sparable protected) stride=37 each

	! is_long || layouts=("${!WRITABLE[@]}") stride=1
	for each in "${layouts[@]}"; do
		check "$each: allocations fail in turn" in_turn "$each" "$stride"
		check "$each: slab allocations fail at random" at_random "$each" failslab 5
		check "$each: page allocations fail at random" at_random "$each" fail_page_alloc 20
	done
	check "a task that is killed in writeback loses nothing" killed_in_writeback
}

run_phase "$@"
