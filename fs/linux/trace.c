// SPDX-License-Identifier: GPL-2.0
/* The tracepoints, which are macros, made callable. */

#include "trace_points.h"

#define CREATE_TRACE_POINTS
#include "trace.h"

void udf_rs_helper_trace_map(const struct inode *inode, const char *intent,
			     const struct iomap *iomap)
{
	trace_udf_rs_map(inode, intent, iomap);
}

void udf_rs_helper_trace_allocate(struct block_device *bdev, u16 partition, u32 block, u32 count)
{
	trace_udf_rs_allocate(bdev->bd_dev, partition, block, count);
}

void udf_rs_helper_trace_free(struct block_device *bdev, u16 partition, u32 block, u32 count)
{
	trace_udf_rs_free(bdev->bd_dev, partition, block, count);
}

void udf_rs_helper_trace_commit_start(struct block_device *bdev)
{
	trace_udf_rs_commit_start(bdev->bd_dev);
}

void udf_rs_helper_trace_commit_end(struct block_device *bdev, int error)
{
	trace_udf_rs_commit_end(bdev->bd_dev, error);
}

void udf_rs_helper_trace_drive_command(struct gendisk *disk, const u8 *command, u32 length,
				       int residue, int result, u32 sense)
{
	trace_udf_rs_drive_command(disk_devt(disk), command, length, residue, result, sense);
}
