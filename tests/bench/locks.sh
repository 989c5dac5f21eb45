#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Four writers unpack small files into four directories. Prints the locks that they waited for most,
# all of the driver's, and the sum: make -s run KERNEL=debug SCRIPT=tests/bench/locks.sh
# With FS=ext4 and an IMAGE of that, it does the same for ext4.
set -euo pipefail

FILES=500
WRITERS=4

[[ -e /proc/lock_stat ]] || { echo "only KERNEL=debug has lock statistics" >&2 && exit 1; }
mkdir /tmp/tree
seq -f /mnt/writer%g $WRITERS | xargs mkdir
head -c $((FILES * 6000)) /dev/zero | split -b 6000 -a 4 - /tmp/tree/
tar -C /tmp/tree -cf /tmp/tree.tar .

echo 0 >/proc/lock_stat
echo 1 >/proc/sys/kernel/lock_stat
start=$EPOCHREALTIME
seq -f /mnt/writer%g $WRITERS | xargs -n 1 -P $WRITERS tar -xf /tmp/tree.tar -C
end=$EPOCHREALTIME

# A class's line is its name, a colon and twelve figures. Times are in microseconds.
awk -v start="$start" -v end="$end" -v writers=$WRITERS '
	BEGIN {
		printf "%-36s %9s %9s %8s %8s\n", "Lock", "Taken", "Contended", "Waited", "Held"
		share = 100 / (writers * 1e6 * (end - start))
	}
	NF < 13 || $(NF - 12) !~ /:$/ { next }
	{ waited += $(NF - 7) }
	++rank <= 8 || /udf_rs:/ {
		printf "%-36s %9d %9d %7.2f%% %7.2f%%\n", $(NF - 12), $(NF - 4), $(NF - 10),
			$(NF - 7) * share, $(NF - 1) * share
	}
	END { printf "All locks: %.2f s, or %.2f%% of the time\n", waited / 1e6, waited * share }
	' /proc/lock_stat
