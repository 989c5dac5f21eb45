/* SPDX-License-Identifier: GPL-2.0 */
/* How Rust reaches the tracepoints. It sees these without the prefix. */

#include <linux/blkdev.h>
#include <linux/iomap.h>

void udf_rs_helper_trace_map(const struct inode *inode, const char *intent,
			     const struct iomap *iomap);
void udf_rs_helper_trace_allocate(struct block_device *bdev, u16 partition, u32 block, u32 count);
void udf_rs_helper_trace_free(struct block_device *bdev, u16 partition, u32 block, u32 count);
void udf_rs_helper_trace_commit_start(struct block_device *bdev);
void udf_rs_helper_trace_commit_end(struct block_device *bdev, int error);
void udf_rs_helper_trace_drive_command(struct gendisk *disk, const u8 *command, u32 length,
				       int residue, int result, u32 sense);
