#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Two writers unpack small files into different directories. Prints the locks that they waited
# for most, and all of the driver's: make -s run KERNEL=debug SCRIPT=tests/bench/locks.sh
set -euo pipefail

FILES=1000

[[ -e /proc/lock_stat ]] || { echo "only KERNEL=debug has lock statistics" >&2 && exit 1; }
mkdir /tmp/tree /mnt/{one,two}
head -c $((FILES * 6000)) /dev/zero | split -b 6000 -a 4 - /tmp/tree/
tar -C /tmp/tree -cf /tmp/tree.tar .

echo 0 >/proc/lock_stat
echo 1 >/proc/sys/kernel/lock_stat
start=$EPOCHREALTIME
tar -C /mnt/one -xf /tmp/tree.tar &
tar -C /mnt/two -xf /tmp/tree.tar
wait $!
end=$EPOCHREALTIME

# A class's line is its name, a colon and twelve figures. Times are in microseconds.
awk -v start="$start" -v end="$end" '
	BEGIN { printf "%-36s %9s %9s %8s %8s\n", "Lock", "Taken", "Contended", "Waited", "Held" }
	NF >= 13 && $(NF - 12) ~ /:$/ && (++rank <= 8 || /udf_rs:/) {
		share = 100 / (2e6 * (end - start))
		printf "%-36s %9d %9d %7.2f%% %7.2f%%\n", $(NF - 12), $(NF - 4), $(NF - 10),
			$(NF - 7) * share, $(NF - 1) * share
	}' /proc/lock_stat
