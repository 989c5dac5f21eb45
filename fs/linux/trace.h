/* SPDX-License-Identifier: GPL-2.0 */
/* The tracepoints of udf_rs. Rust cannot define one. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM udf_rs

#if !defined(_UDF_RS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define _UDF_RS_TRACE_H

#include <linux/iomap.h>
#include <linux/tracepoint.h>

TRACE_EVENT(udf_rs_map,
	TP_PROTO(const struct inode *inode, const char *intent, const struct iomap *iomap),
	TP_ARGS(inode, intent, iomap),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__string(intent, intent)
		__field(loff_t, offset)
		__field(u64, length)
		__field(u64, address)
		__field(u16, type)
	),
	TP_fast_assign(
		__entry->dev = inode->i_sb->s_dev;
		__entry->ino = inode->i_ino;
		__assign_str(intent);
		__entry->offset = iomap->offset;
		__entry->length = iomap->length;
		__entry->address = iomap->addr;
		__entry->type = iomap->type;
	),
	TP_printk("dev %d,%d ino %llu intent %s offset %lld length %llu type %s address %lld",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __entry->ino, __get_str(intent),
		  __entry->offset, __entry->length,
		  __print_symbolic(__entry->type,
				   { IOMAP_HOLE, "hole" },
				   { IOMAP_DELALLOC, "delayed" },
				   { IOMAP_MAPPED, "mapped" },
				   { IOMAP_UNWRITTEN, "unwritten" },
				   { IOMAP_INLINE, "inline" }),
		  __entry->address)
);

DECLARE_EVENT_CLASS(udf_rs_blocks,
	TP_PROTO(dev_t dev, u16 partition, u32 block, u32 count),
	TP_ARGS(dev, partition, block, count),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, block)
		__field(u32, count)
		__field(u16, partition)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->block = block;
		__entry->count = count;
		__entry->partition = partition;
	),
	TP_printk("dev %d,%d partition %u block %u count %u",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __entry->partition, __entry->block,
		  __entry->count)
);

DEFINE_EVENT(udf_rs_blocks, udf_rs_allocate,
	TP_PROTO(dev_t dev, u16 partition, u32 block, u32 count),
	TP_ARGS(dev, partition, block, count)
);

DEFINE_EVENT(udf_rs_blocks, udf_rs_free,
	TP_PROTO(dev_t dev, u16 partition, u32 block, u32 count),
	TP_ARGS(dev, partition, block, count)
);

TRACE_EVENT(udf_rs_commit_start,
	TP_PROTO(dev_t dev),
	TP_ARGS(dev),
	TP_STRUCT__entry(
		__field(dev_t, dev)
	),
	TP_fast_assign(
		__entry->dev = dev;
	),
	TP_printk("dev %d,%d", MAJOR(__entry->dev), MINOR(__entry->dev))
);

TRACE_EVENT(udf_rs_commit_end,
	TP_PROTO(dev_t dev, int error),
	TP_ARGS(dev, error),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->error = error;
	),
	TP_printk("dev %d,%d error %d", MAJOR(__entry->dev), MINOR(__entry->dev), __entry->error)
);

TRACE_EVENT(udf_rs_drive_command,
	TP_PROTO(dev_t dev, const u8 *command, u32 length, int residue, int result, u32 sense),
	TP_ARGS(dev, command, length, residue, result, sense),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__array(u8, command, 12)
		__field(u32, length)
		__field(int, residue)
		__field(int, result)
		__field(u32, sense)
	),
	TP_fast_assign(
		__entry->dev = dev;
		memcpy(__entry->command, command, sizeof(__entry->command));
		__entry->length = length;
		__entry->residue = residue;
		__entry->result = result;
		__entry->sense = sense;
	),
	TP_printk("dev %d,%d command %s length %u residue %d result %d sense %06x",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __print_hex(__entry->command, 12),
		  __entry->length, __entry->residue, __entry->result, __entry->sense)
);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#undef TRACE_INCLUDE_FILE
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
