// SPDX-License-Identifier: GPL-2.0
/* Inline functions and macros, made callable. Rust sees them without the prefix. */

#include "bindings.h"

unsigned int udf_rs_helper_bdev_dma_alignment(struct block_device *bdev)
{
	return bdev_dma_alignment(bdev);
}

unsigned int udf_rs_helper_bdev_logical_block_size(struct block_device *bdev)
{
	return bdev_logical_block_size(bdev);
}

unsigned int udf_rs_helper_bdev_max_discard_sectors(struct block_device *bdev)
{
	return bdev_max_discard_sectors(bdev);
}

loff_t udf_rs_helper_bdev_nr_bytes(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

bool udf_rs_helper_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

int udf_rs_helper_bh_read(struct buffer_head *bh, blk_opf_t flags)
{
	return bh_read(bh, flags);
}

struct bio *udf_rs_helper_bio_alloc(struct block_device *bdev, unsigned short vectors,
				    blk_opf_t operation, gfp_t gfp)
{
	return bio_alloc(bdev, vectors, operation, gfp);
}

void udf_rs_helper_bio_clear_flag(struct bio *bio, unsigned int bit)
{
	bio_clear_flag(bio, bit);
}

void udf_rs_helper_brelse(struct buffer_head *bh)
{
	brelse(bh);
}

bool udf_rs_helper_capable(int capability)
{
	return capable(capability);
}

void udf_rs_helper_cond_resched(void)
{
	cond_resched();
}

struct user_namespace *udf_rs_helper_current_user_ns(void)
{
	return current_user_ns();
}

struct dentry *udf_rs_helper_dget(struct dentry *dentry)
{
	return dget(dentry);
}

bool udf_rs_helper_dir_emit(struct dir_context *context, const char *name, int len, u64 number,
			    unsigned int type)
{
	return dir_emit(context, name, len, number, type);
}

bool udf_rs_helper_dir_emit_dots(struct file *file, struct dir_context *context)
{
	return dir_emit_dots(file, context);
}

struct cdrom_device_info *udf_rs_helper_disk_to_cdi(struct gendisk *disk)
{
	return disk_to_cdi(disk);
}

struct scsi_device *udf_rs_helper_disk_to_scsi_device(struct gendisk *disk)
{
	struct device *parent = disk_to_dev(disk)->parent;

	if (!IS_REACHABLE(CONFIG_SCSI) || !parent || !scsi_is_sdev_device(parent))
		return NULL;
	return to_scsi_device(parent);
}

/* -EAGAIN if the queue is frozen or full. Without waiting, it would not wake the device either. */
int udf_rs_helper_try_scsi_command(struct scsi_device *device, const u8 *command,
				   blk_opf_t operation, void *buffer, unsigned int len,
				   int timeout, struct scsi_sense_hdr *sense, int *residue)
{
	const struct scsi_exec_args args = {
		.sshdr = sense,
		.resid = residue,
		.req_flags = BLK_MQ_REQ_NOWAIT,
	};
	int result;

	if (!IS_REACHABLE(CONFIG_SCSI) || scsi_autopm_get_device(device))
		return -ENODEV;
	/* blk_queue_enter() tells lockdep that it waits for a frozen queue, whatever the flags. */
	lockdep_off();
	result = scsi_execute_cmd(device, command, operation, buffer, len, timeout, 0, &args);
	lockdep_on();
	scsi_autopm_put_device(device);
	return result;
}

/* The resets and new media that the device has told anyone of, plus the time spent suspended. */
u64 udf_rs_helper_scsi_event_count(struct scsi_device *device)
{
	return ktime_mono_to_any(0, TK_OFFS_BOOT) + scsi_get_ua_por_ctr(device) +
	       scsi_get_ua_new_media_ctr(device);
}

void udf_rs_helper_sdev_set_disk_events(struct scsi_device *device, bool enabled)
{
	if (!IS_REACHABLE(CONFIG_SCSI))
		return;
	if (enabled)
		sdev_enable_disk_events(device);
	else
		sdev_disable_disk_events(device);
}

/* The two fields moved into a union in a stable release of 7.3, which only C does not notice. */
u16 udf_rs_helper_additional_sense(const struct scsi_sense_hdr *sense)
{
	return sense->asc << 8 | sense->ascq;
}

bool udf_rs_helper_current_is_killed(void)
{
	return fatal_signal_pending(current);
}

void udf_rs_helper_file_accessed(struct file *file)
{
	file_accessed(file);
}

bool udf_rs_helper_fileattr_has_fsx(const struct file_kattr *attributes)
{
	return fileattr_has_fsx(attributes);
}

struct folio *udf_rs_helper_filemap_alloc_folio(gfp_t gfp, unsigned int order)
{
	return filemap_alloc_folio(gfp, order, NULL);
}

struct folio *udf_rs_helper_filemap_get_folio(struct address_space *mapping, pgoff_t index)
{
	return filemap_get_folio(mapping, index);
}

bool udf_rs_helper_filemap_range_needs_writeback(struct address_space *mapping, loff_t first,
						 loff_t last)
{
	return filemap_range_needs_writeback(mapping, first, last);
}

int udf_rs_helper_finish_open_simple(struct file *file, int error)
{
	return finish_open_simple(file, error);
}

void *udf_rs_helper_folio_address(const struct folio *folio)
{
	return folio_address(folio);
}

struct inode *udf_rs_helper_folio_inode(struct folio *folio)
{
	return folio_inode(folio);
}

bool udf_rs_helper_folio_mapped(const struct folio *folio)
{
	return folio_mapped(folio);
}

bool udf_rs_helper_folio_maybe_dma_pinned(struct folio *folio)
{
	return folio_maybe_dma_pinned(folio);
}

loff_t udf_rs_helper_folio_pos(const struct folio *folio)
{
	return folio_pos(folio);
}

void udf_rs_helper_folio_put(struct folio *folio)
{
	folio_put(folio);
}

size_t udf_rs_helper_folio_size(const struct folio *folio)
{
	return folio_size(folio);
}

bool udf_rs_helper_folio_test_uptodate(const struct folio *folio)
{
	return folio_test_uptodate(folio);
}

void udf_rs_helper_folio_wait_locked(struct folio *folio)
{
	folio_wait_locked(folio);
}

ssize_t udf_rs_helper_generic_write_sync(struct kiocb *iocb, ssize_t count)
{
	return generic_write_sync(iocb, count);
}

u32 udf_rs_helper_hsiphash(const void *data, size_t len, const hsiphash_key_t *key)
{
	return hsiphash(data, len, key);
}

gid_t udf_rs_helper_i_gid_read(const struct inode *inode)
{
	return i_gid_read(inode);
}

void udf_rs_helper_i_gid_write(struct inode *inode, gid_t gid)
{
	i_gid_write(inode, gid);
}

loff_t udf_rs_helper_i_size_read(const struct inode *inode)
{
	return i_size_read(inode);
}

void udf_rs_helper_i_size_write(struct inode *inode, loff_t size)
{
	i_size_write(inode, size);
}

uid_t udf_rs_helper_i_uid_read(const struct inode *inode)
{
	return i_uid_read(inode);
}

void udf_rs_helper_i_uid_write(struct inode *inode, uid_t uid)
{
	i_uid_write(inode, uid);
}

int udf_rs_helper_in_group_p(kgid_t gid)
{
	return in_group_p(gid);
}

void udf_rs_helper_inode_get_times(const struct inode *inode, struct timespec64 *accessed,
				   struct timespec64 *modified, struct timespec64 *changed)
{
	*accessed = inode_get_atime(inode);
	*modified = inode_get_mtime(inode);
	*changed = inode_get_ctime(inode);
}

void udf_rs_helper_inode_set_cached_link(struct inode *inode, char *link, int len)
{
	inode_set_cached_link(inode, link, len);
}

void udf_rs_helper_inode_has_no_xattr(struct inode *inode)
{
	inode_has_no_xattr(inode);
}

void udf_rs_helper_cache_no_acl(struct inode *inode)
{
	cache_no_acl(inode);
}

void udf_rs_helper_invalidate_kernel_vmap_range(void *address, int len)
{
	invalidate_kernel_vmap_range(address, len);
}

size_t udf_rs_helper_iov_iter_count(const struct iov_iter *iter)
{
	return iov_iter_count(iter);
}

void *udf_rs_helper_kmalloc(size_t size, gfp_t gfp)
{
	return kmalloc(size, gfp);
}

void udf_rs_helper_lock_buffer(struct buffer_head *bh)
{
	lock_buffer(bh);
}

unsigned int udf_rs_helper_mapping_max_folio_order(const struct address_space *mapping)
{
	return mapping_max_folio_order(mapping);
}

void udf_rs_helper_mapping_set_large_folios(struct address_space *mapping)
{
	mapping_set_large_folios(mapping);
}

unsigned int udf_rs_helper_memalloc_nofs_save(void)
{
	return memalloc_nofs_save();
}

void udf_rs_helper_memalloc_nofs_restore(unsigned int flags)
{
	memalloc_nofs_restore(flags);
}

void udf_rs_helper_memcpy_from_folio(char *to, struct folio *folio, size_t offset, size_t len)
{
	memcpy_from_folio(to, folio, offset, len);
}

void udf_rs_helper_memcpy_to_folio(struct folio *folio, size_t offset, const char *from, size_t len)
{
	memcpy_to_folio(folio, offset, from, len);
}

kgid_t udf_rs_helper_make_kgid(struct user_namespace *ns, gid_t gid)
{
	return make_kgid(ns, gid);
}

kuid_t udf_rs_helper_make_kuid(struct user_namespace *ns, uid_t uid)
{
	return make_kuid(ns, uid);
}

u32 udf_rs_helper_new_encode_dev(dev_t device)
{
	return new_encode_dev(device);
}

bool udf_rs_helper_object_is_on_stack(const void *object)
{
	return object_is_on_stack(object);
}

void udf_rs_helper_posix_acl_release(struct posix_acl *acl)
{
	posix_acl_release(acl);
}

bool udf_rs_helper_queue_delayed_work(struct workqueue_struct *queue, struct delayed_work *work,
				      unsigned long delay)
{
	return queue_delayed_work(queue, work, delay);
}

bool udf_rs_helper_queue_work(struct workqueue_struct *queue, struct work_struct *work)
{
	return queue_work(queue, work);
}

void udf_rs_helper_ratelimit_default_init(struct ratelimit_state *state)
{
	ratelimit_default_init(state);
}

void udf_rs_helper_sb_end_pagefault(struct super_block *sb)
{
	sb_end_pagefault(sb);
}

void udf_rs_helper_sb_start_pagefault(struct super_block *sb)
{
	sb_start_pagefault(sb);
}

int udf_rs_helper_security_inode_init_security(struct inode *inode, struct inode *directory,
					       const struct qstr *name, initxattrs store,
					       void *data)
{
	return security_inode_init_security(inode, directory, name, store, data);
}

void udf_rs_helper_seq_escape(struct seq_file *file, const char *text, const char *special)
{
	seq_escape(file, text, special);
}

void udf_rs_helper_set_buffer_uptodate(struct buffer_head *bh)
{
	set_buffer_uptodate(bh);
}

void *udf_rs_helper_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache, gfp_t gfp)
{
	return alloc_inode_sb(sb, cache, gfp);
}

struct workqueue_struct *udf_rs_helper_alloc_named_workqueue(const char *name, unsigned int flags)
{
	return alloc_workqueue("udf_rs/%s", flags, 0, name);
}

bool udf_rs_helper_d_unlinked(const struct dentry *dentry)
{
	return d_unlinked(dentry);
}

const struct qstr *udf_rs_helper_d_name(const struct dentry *dentry)
{
	return &dentry->d_name;
}

void udf_rs_helper_init_delayed_work(struct delayed_work *work, work_func_t function)
{
	INIT_DELAYED_WORK(work, function);
}

void udf_rs_helper_init_work(struct work_struct *work, work_func_t function)
{
	INIT_WORK(work, function);
}

bool udf_rs_helper_inode_is_new(struct inode *inode)
{
	return inode_state_read_once(inode) & I_NEW;
}

void udf_rs_helper_inode_set_atime_to_ts(struct inode *inode, struct timespec64 time)
{
	inode_set_atime_to_ts(inode, time);
}

void udf_rs_helper_inode_set_mtime_to_ts(struct inode *inode, struct timespec64 time)
{
	inode_set_mtime_to_ts(inode, time);
}

void udf_rs_helper_inode_set_ctime_to_ts(struct inode *inode, struct timespec64 time)
{
	inode_set_ctime_to_ts(inode, time);
}

int udf_rs_helper_activate_swap_file(struct swap_info_struct *area, struct file *file,
				     sector_t *span, const struct iomap_ops *ops)
{
	return iomap_swapfile_activate(area, file, span, ops);
}

void *udf_rs_helper_kmem_cache_alloc(struct kmem_cache *cache, gfp_t gfp)
{
	return kmem_cache_alloc(cache, gfp);
}

struct kmem_cache *udf_rs_helper_kmem_cache_create(const char *name, unsigned int size,
						   unsigned int align, slab_flags_t flags,
						   void (*constructor)(void *))
{
	return kmem_cache_create(name, size, align, flags, constructor);
}

void udf_rs_helper_super_set_sysfs_name_id(struct super_block *sb)
{
	super_set_sysfs_name_id(sb);
}

void udf_rs_helper_super_set_uuid(struct super_block *sb, const u8 *uuid, unsigned int len)
{
	super_set_uuid(sb, uuid, len);
}

/* A volume that is being mounted or unmounted has no watcher, and the report would be logged. */
void udf_rs_helper_report_metadata_error(struct super_block *sb, int error)
{
	if (READ_ONCE(sb->s_flags) & SB_ACTIVE)
		fserror_report_metadata(sb, error, GFP_ATOMIC);
}

void udf_rs_helper_sysfs_attr_init(struct attribute *attribute)
{
	sysfs_attr_init(attribute);
}

int udf_rs_helper_sysfs_create_file(struct kobject *object, const struct attribute *attribute)
{
	return sysfs_create_file(object, attribute);
}

int udf_rs_helper_sysfs_create_link(struct kobject *parent, struct kobject *target,
				    const char *name)
{
	return sysfs_create_link(parent, target, name);
}

void udf_rs_helper_sysfs_remove_link(struct kobject *parent, const char *name)
{
	sysfs_remove_link(parent, name);
}

kuid_t udf_rs_helper_current_fsuid(void)
{
	return current_fsuid();
}

const struct cred *udf_rs_helper_override_creds(const struct cred *cred)
{
	return override_creds(cred);
}

void udf_rs_helper_revert_creds(const struct cred *cred)
{
	revert_creds(cred);
}

void udf_rs_helper_sb_start_intwrite(struct super_block *sb)
{
	sb_start_intwrite(sb);
}

void udf_rs_helper_sb_end_intwrite(struct super_block *sb)
{
	sb_end_intwrite(sb);
}

/* Unlike d_mark_dontcache(), it does not let reclaim evict the inode while that is dirty. */
void udf_rs_helper_dentry_set_dontcache(struct dentry *dentry)
{
	guard(spinlock)(&dentry->d_lock);
	dentry->d_flags |= DCACHE_DONTCACHE;
}

int udf_rs_helper_inode_generic_drop(struct inode *inode)
{
	return inode_generic_drop(inode);
}

bool udf_rs_helper_mapping_is_clean(struct address_space *mapping)
{
	return !mapping_tagged(mapping, PAGECACHE_TAG_DIRTY) &&
	       !mapping_tagged(mapping, PAGECACHE_TAG_WRITEBACK);
}

/* A reference to the hashed inode after @inode, which is referenced, or NULL for the first. */
struct inode *udf_rs_helper_igrab_next(struct super_block *sb, struct inode *inode)
{
	guard(spinlock)(&sb->s_inode_list_lock);
	inode = list_prepare_entry(inode, &sb->s_inodes, i_sb_list);
	list_for_each_entry_continue(inode, &sb->s_inodes, i_sb_list)
		if (!inode_unhashed(inode) && igrab(inode))
			return inode;
	return NULL;
}

bool udf_rs_helper_inode_may_have_acl(struct inode *inode)
{
	return READ_ONCE(inode->i_acl);
}

struct folio *udf_rs_helper_filemap_grab_folio(struct address_space *mapping, pgoff_t index)
{
	return filemap_grab_folio(mapping, index);
}

int udf_rs_helper_folio_wait_locked_killable(struct folio *folio)
{
	return folio_wait_locked_killable(folio);
}

void udf_rs_helper_memalloc_retry_wait(gfp_t gfp)
{
	memalloc_retry_wait(gfp);
}

bool udf_rs_helper_in_reclaim(void)
{
	return current->flags & PF_MEMALLOC;
}

bool udf_rs_helper_in_execve(void)
{
	return current->in_execve;
}

bool udf_rs_helper_may_override_permissions(void)
{
	return ns_capable_noaudit(current_user_ns(), CAP_DAC_READ_SEARCH) ||
	       ns_capable_noaudit(current_user_ns(), CAP_DAC_OVERRIDE);
}

bool udf_rs_helper_inode_is_sync(const struct inode *inode)
{
	return IS_SYNC(inode);
}

bool udf_rs_helper_inode_is_dirsync(const struct inode *inode)
{
	return IS_DIRSYNC(inode);
}

bool udf_rs_helper_is_in_direct_map(const void *address)
{
	return virt_addr_valid(address);
}

bool udf_rs_helper_is_large_kmalloc(const void *address)
{
	return virt_addr_valid(address) && folio_test_large_kmalloc(virt_to_folio(address));
}

void udf_rs_helper_warn(void)
{
	WARN_ON(1);
}

bool udf_rs_helper_this_module_is_going(void)
{
	/* bindgen always defines MODULE, as it does for the kernel's own bindings. */
#if defined(MODULE) && defined(CONFIG_MODULES)
	return !module_is_live(THIS_MODULE);
#else
	return false;
#endif
}

#ifdef CONFIG_UDF_RS_FS_SECURE
void udf_rs_helper_crypto_free_sync_skcipher(struct crypto_sync_skcipher *tfm)
{
	crypto_free_sync_skcipher(tfm);
}

int udf_rs_helper_crypto_memneq(const void *one, const void *other, size_t len)
{
	return crypto_memneq(one, other, len);
}

int udf_rs_helper_get_random_bytes_wait(void *buffer, size_t len)
{
	return get_random_bytes_wait(buffer, len);
}

void udf_rs_helper_hmac_sha256_init(struct hmac_sha256_ctx *context,
				    const struct hmac_sha256_key *key)
{
	hmac_sha256_init(context, key);
}

void udf_rs_helper_hmac_sha256_update(struct hmac_sha256_ctx *context, const u8 *data, size_t len)
{
	hmac_sha256_update(context, data, len);
}

void udf_rs_helper_memzero_explicit(void *start, size_t len)
{
	memzero_explicit(start, len);
}

void udf_rs_helper_sg_set_part(struct scatterlist *entry, void *start, unsigned int len)
{
	struct page *page = is_vmalloc_addr(start) ? vmalloc_to_page(start) : virt_to_page(start);

	sg_set_page(entry, page, len, offset_in_page(start));
}

void udf_rs_helper_skcipher_request_set_crypt(struct skcipher_request *request,
					      struct scatterlist *from, struct scatterlist *to,
					      unsigned int len, void *iv)
{
	skcipher_request_set_crypt(request, from, to, len, iv);
}

void udf_rs_helper_skcipher_request_set_sync_tfm(struct skcipher_request *request,
						 struct crypto_sync_skcipher *tfm)
{
	skcipher_request_set_sync_tfm(request, tfm);
}

struct key *udf_rs_helper_key_by_serial(key_serial_t serial)
{
	key_ref_t found = lookup_user_key(serial, KEY_LOOKUP_PARTIAL, KEY_DEFER_PERM_CHECK);

	return IS_ERR(found) ? ERR_CAST(found) : key_ref_to_ptr(found);
}

const struct user_key_payload *udf_rs_helper_user_key_payload_locked(const struct key *key)
{
	return user_key_payload_locked(key);
}
#endif
