/* SPDX-License-Identifier: GPL-2.0 */
/* The C interfaces that udf_rs uses. bindgen reads this through helpers.c. */

#include <linux/backing-dev.h>
#include <linux/buffer_head.h>
#include <linux/cdrom.h>
#include <linux/crc-itu-t.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/highmem.h>
#include <linux/iomap.h>
#include <linux/migrate.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/nls.h>
#include <linux/pagemap.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/sched/mm.h>
#include <linux/seq_file.h>
#include <linux/statfs.h>
#include <linux/writeback.h>
#include <linux/xattr.h>
#include <linux/zlib.h>
#include <scsi/scsi_device.h>

/* Macros that bindgen cannot evaluate. Rust sees them without the prefix. */
const gfp_t UDF_RS_CONST_GFP_NOFS = GFP_NOFS;
const loff_t UDF_RS_CONST_MAX_LFS_FILESIZE = MAX_LFS_FILESIZE;
