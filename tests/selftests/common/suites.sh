# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# pjdfstest and fsx, on whatever is mounted. Each is configured in prepare().

configure_pjdfstest() {
	cat >pjdfstest.toml <<-END
		[features]
		posix_fallocate = {}
		rename_ctime = {}
		utime_now = {}
		utimensat = {}
		[settings]
		naptime = 0.02
		allow_remount = false
		[dummy_auth]
		entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
	END
	sed /allow_remount/s/false/true/ pjdfstest.toml >remount.toml
}

# run_pjdfstest CONFIGURATION PASSES [FILTER]
run_pjdfstest() {
	pjdfstest -c "$DATA/$1.toml" -p /mnt -s /tmp "${@:3}" >/tmp/results || {
		grep -v ' ok$' /tmp/results
		false
	}
	expect_match "$(tail -n 1 /tmp/results)" " 0 failed, .* $2 passed, 0 expected"
}

configure_fsx() {
	local size
	# The small file moves in and out of its entry.
	for size in 262144 3000; do
		cat >"fsx-$size.toml" <<-END
			flen = $size
			nomsyncafterwrite = true
			[opsize]
			# fsx takes the EINVAL for allocating no bytes as a failure.
			min = 1
			max = $((size / 4))
			[weights]
			close_open = 1
			read = 10
			write = 10
			mapread = 10
			mapwrite = 10
			invalidate = 1
			truncate = 5
			fsync = 1
			fdatasync = 1
			posix_fallocate = 3
			punch_hole = 5
			sendfile = 2
			posix_fadvise = 5
			copy_file_range = 2
		END
	done
	# Encrypted files have no holes and no blocks ahead.
	for size in 262144 3000; do
		sed -E 's/^(posix_fallocate|punch_hole) = .*/\1 = 0/' "fsx-$size.toml" >"secure-$size.toml"
	done
}

# exercise_with_fsx CONFIGURATION OPERATIONS SEED: in the current directory.
exercise_with_fsx() {
	local size
	for size in 262144 3000; do
		fsx -f "$DATA/$1-$size.toml" -N "$2" -S "$3" -P /tmp "fsx-$size"
	done
}
