/* SPDX-License-Identifier: GPL-2.0 */
/* The C interfaces that udf_rs uses. bindgen reads this through helpers.c. */

#ifdef CONFIG_UDF_RS_FS_SECURE
#include <crypto/sha2.h>
#include <crypto/skcipher.h>
#include <crypto/utils.h>
#include <keys/user-type.h>
#include <linux/scatterlist.h>
#endif
#include <linux/backing-dev.h>
#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/cdrom.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/fserror.h>
#include <linux/highmem.h>
#include <linux/highuid.h>
#include <linux/iomap.h>
#include <linux/kobject.h>
#include <linux/magic.h>
#include <linux/major.h>
#include <linux/migrate.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/nls.h>
#include <linux/pagemap.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/random.h>
#include <linux/ratelimit.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/task_stack.h>
#include <linux/security.h>
#include <linux/seq_file.h>
#include <linux/siphash.h>
#include <linux/statfs.h>
#include <linux/vmalloc.h>
#include <linux/writeback.h>
#include <linux/xattr.h>
#include <linux/zlib.h>
#include <scsi/scsi_device.h>

#include "trace_points.h"

/* Macros that bindgen cannot evaluate. Rust sees them without the prefix. */
const blk_mode_t UDF_RS_CONST_BLK_OPEN_READ = BLK_OPEN_READ;
const blk_opf_t UDF_RS_CONST_REQ_META = REQ_META;
const blk_opf_t UDF_RS_CONST_REQ_SYNC = REQ_SYNC;
const unsigned int UDF_RS_CONST_LOOKUP_RCU = LOOKUP_RCU;
const fmode_t UDF_RS_CONST_FMODE_CAN_ODIRECT = FMODE_CAN_ODIRECT;
const fmode_t UDF_RS_CONST_FMODE_CREATED = FMODE_CREATED;
const fmode_t UDF_RS_CONST_FMODE_NOWAIT = FMODE_NOWAIT;
const fmode_t UDF_RS_CONST_FMODE_READ = FMODE_READ;
const fmode_t UDF_RS_CONST_FMODE_WRITE = FMODE_WRITE;
const gfp_t UDF_RS_CONST_GFP_NOFS = GFP_NOFS;
const gfp_t UDF_RS_CONST_GFP_BUFFER = GFP_NOFS | __GFP_MOVABLE | __GFP_NOFAIL;
const gfp_t UDF_RS_CONST_GFP_READ_AHEAD = GFP_NOFS | __GFP_MOVABLE | __GFP_NORETRY | __GFP_NOWARN;
const gfp_t UDF_RS_CONST_GFP_ACCOUNT = __GFP_ACCOUNT;
const int UDF_RS_CONST_IOCB_NOWAIT = IOCB_NOWAIT;
const loff_t UDF_RS_CONST_MAX_LFS_FILESIZE = MAX_LFS_FILESIZE;
const slab_flags_t UDF_RS_CONST_SLAB_FOR_INODES = SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT;
const slab_flags_t UDF_RS_CONST_SLAB_FOR_NODES = SLAB_RECLAIM_ACCOUNT;
const unsigned long UDF_RS_CONST_SB_ACTIVE = SB_ACTIVE;
const unsigned long UDF_RS_CONST_SB_BORN = SB_BORN;
const unsigned long UDF_RS_CONST_SB_NOATIME = SB_NOATIME;
const unsigned long UDF_RS_CONST_SB_NOSEC = SB_NOSEC;
const unsigned long UDF_RS_CONST_SB_POSIXACL = SB_POSIXACL;
const unsigned long UDF_RS_CONST_SB_RDONLY = SB_RDONLY;
const unsigned long UDF_RS_CONST_SB_SILENT = SB_SILENT;
