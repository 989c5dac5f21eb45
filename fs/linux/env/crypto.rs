// SPDX-License-Identifier: GPL-2.0

//! Ciphers from the kernel's crypto API, and keys from its keyrings.
//!
//! C header: [`include/crypto/skcipher.h`](srctree/include/crypto/skcipher.h)

use super::{bindings, without_fs_reclaim, zeroed};
use crate::format::error::{Error, Refusal, Result};
use crate::format::secure::{Algorithm, Direction, KeyId, KEY_LEN, KEY_PREFIX};
use crate::linux::has_page;
use crate::linux::prelude::{EKEYEXPIRED, EKEYREVOKED, ENOMEM};
use core::fmt::Write;
use core::mem::MaybeUninit;
use core::ptr::{null, null_mut, NonNull};
use kernel::error::from_err_ptr;
use kernel::page::PAGE_SIZE;
use kernel::ptr::project;
use kernel::str::{CStrExt, Formatter};

/// Whether Secure UDF is built in.
pub const ENABLED: bool = true;

/// What `SYNC_SKCIPHER_REQUEST_ON_STACK` declares.
#[repr(C)]
struct Request {
    request: bindings::skcipher_request,
    context: MaybeUninit<[u8; bindings::MAX_SYNC_SKCIPHER_REQSIZE as usize]>,
}

/// A cipher with its key, which is wiped when it is dropped.
///
/// # Invariants
///
/// This owns the transform.
pub struct Cipher(NonNull<bindings::crypto_sync_skcipher>);

// SAFETY: A transform belongs to no task.
unsafe impl Send for Cipher {}
// SAFETY: Once it has its key, any number of requests may use a transform at once.
unsafe impl Sync for Cipher {}

impl Cipher {
    /// `algorithm` under `key`.
    pub fn new(algorithm: Algorithm, key: &[u8]) -> Result<Self> {
        let name = match algorithm {
            Algorithm::Des => c"cbc(des)",
            Algorithm::TripleDes => c"cbc(des3_ede)",
            Algorithm::Aes256Xts => c"xts(aes)",
            Algorithm::HmacSha256 => return Err(Error::Invalid("a MAC is not a cipher")),
        };
        let missing = Error::Unsupported("a cipher that this kernel lacks or forbids");
        let keyed = || {
            // SAFETY: The name is a C string.
            let made = unsafe { bindings::crypto_alloc_sync_skcipher(name.as_char_ptr(), 0, 0) };
            let made = from_err_ptr(made).map_err(|error| {
                if error == ENOMEM {
                    Error::NoMemory
                } else {
                    missing
                }
            })?;
            let this = Self(NonNull::new(made).ok_or(missing)?);
            // SAFETY: Nobody else has the transform yet, and the key is a slice.
            let status = unsafe {
                bindings::crypto_skcipher_setkey(
                    project!(mut made, .base),
                    key.as_ptr(),
                    key.len() as u32,
                )
            };
            (status == 0).then_some(this).ok_or(missing)
        };
        without_fs_reclaim(keyed)
    }

    /// Encrypts or decrypts `data`, which is whole cipher blocks and at most 4096 bytes.
    /// DES takes the first half of `iv`.
    #[inline(never)]
    pub fn apply(&self, direction: Direction, mut iv: [u8; 16], data: &mut [u8]) -> Result {
        let failed = Error::Invalid("the length does not suit the cipher");
        let len = data.len() as u32;
        // Memory from `vmalloc` is contiguous only within a page.
        let in_page = PAGE_SIZE - data.as_ptr() as usize % PAGE_SIZE;
        let (first, second) = data.split_at_mut(in_page.min(data.len()));
        if first.is_empty() || second.len() > PAGE_SIZE || !has_page(first.as_ptr()) {
            return Err(failed);
        }
        let mut list: [bindings::scatterlist; 2] = zeroed!();
        let mut storage = Request {
            request: zeroed!(),
            context: MaybeUninit::uninit(),
        };
        let list = list.as_mut_ptr();
        let request = (&raw mut storage).cast();
        // SAFETY: The list has two entries.
        unsafe { bindings::sg_init_table(list, 1 + u32::from(!second.is_empty())) };
        let parts = [first, second].into_iter().filter(|part| !part.is_empty());
        for (index, part) in parts.enumerate() {
            let entry = list.wrapping_add(index);
            // SAFETY: The part lies within one page, which can be found from its address.
            unsafe { bindings::sg_set_part(entry, part.as_mut_ptr().cast(), part.len() as u32) };
        }
        // SAFETY: The request has the room that a synchronous transform may need.
        unsafe { bindings::skcipher_request_set_sync_tfm(request, self.0.as_ptr()) };
        let iv = iv.as_mut_ptr().cast();
        // SAFETY: The list has `len` bytes. It and the vector outlive the request.
        unsafe { bindings::skcipher_request_set_crypt(request, list, list, len, iv) };
        let run = match direction {
            Direction::Encrypt => bindings::crypto_skcipher_encrypt,
            Direction::Decrypt => bindings::crypto_skcipher_decrypt,
        };
        // SAFETY: The request is complete, and is done with when the call returns.
        let status = unsafe { run(request) };
        (status == 0).then_some(()).ok_or(failed)
    }
}

impl Drop for Cipher {
    fn drop(&mut self) {
        // SAFETY: The transform is ours, and this is its last use.
        unsafe { bindings::crypto_free_sync_skcipher(self.0.as_ptr()) };
    }
}

/// HMAC-SHA-256 with its key, which is wiped when it is dropped.
pub struct Hmac(bindings::hmac_sha256_key);

impl Hmac {
    /// The MAC under `key`.
    pub fn new(key: &[u8; KEY_LEN]) -> Self {
        let mut this = Self(zeroed!());
        // SAFETY: Both arguments are valid for their lengths.
        unsafe { bindings::hmac_sha256_preparekey(&mut this.0, key.as_ptr(), key.len()) };
        this
    }

    /// The MAC of all the `parts` in a row.
    #[inline(never)]
    pub fn of(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut context = MaybeUninit::uninit();
        let mut mac = [0; 32];
        // SAFETY: The context is valid for writing, and the key has been prepared.
        unsafe { bindings::hmac_sha256_init(context.as_mut_ptr(), &self.0) };
        for part in parts {
            // SAFETY: The context is initialised, and the part is a slice.
            unsafe {
                bindings::hmac_sha256_update(context.as_mut_ptr(), part.as_ptr(), part.len())
            };
        }
        // SAFETY: The context is initialised, and `mac` has the length of a digest.
        unsafe { bindings::hmac_sha256_final(context.as_mut_ptr(), mac.as_mut_ptr()) };
        mac
    }
}

impl Drop for Hmac {
    fn drop(&mut self) {
        // SAFETY: The key is plain integers.
        unsafe { bindings::memzero_explicit((&raw mut self.0).cast(), size_of_val(&self.0)) };
    }
}

/// Compares in a time that does not tell where the difference is.
pub fn equal(one: &[u8], other: &[u8]) -> bool {
    // SAFETY: Both slices have that length.
    let differ = || unsafe {
        bindings::crypto_memneq(one.as_ptr().cast(), other.as_ptr().cast(), one.len())
    };
    one.len() == other.len() && differ() == 0
}

/// Fills `bytes` with what nobody can predict.
pub fn random(bytes: &mut [u8]) -> Result {
    // SAFETY: The core runs in a task that may sleep, and the buffer is a slice.
    let status = unsafe { bindings::get_random_bytes_wait(bytes.as_mut_ptr().cast(), bytes.len()) };
    (status == 0).then_some(()).ok_or(Error::Interrupted)
}

/// Zeroes `secret` in a way that is not optimised out.
pub fn wipe(secret: &mut [u8]) {
    // SAFETY: It is a slice.
    unsafe { bindings::memzero_explicit(secret.as_mut_ptr().cast(), secret.len()) };
}

/// The serial number of a key. It holds no reference, so the key can go.
pub type Ticket = i32;

/// Whether the key of `ticket` is still in some keyring, and valid.
pub fn is_loaded(ticket: Ticket) -> bool {
    // SAFETY: The call takes any number. Nothing of the key is given out, so it needs no right.
    let key = unsafe { bindings::key_by_serial(ticket) };
    let Ok(key) = from_err_ptr(key) else {
        return false;
    };
    // SAFETY: The key is referenced.
    let is_valid = unsafe { bindings::key_validate(key) } == 0;
    // SAFETY: This gives up the reference of the look-up.
    unsafe { bindings::key_put(key) };
    is_valid
}

/// Copies the `logon` key `id` from the calling task's keyrings to `key`.
pub fn find_key(id: &KeyId, key: &mut [u8; KEY_LEN]) -> Result<Ticket> {
    // One byte stays zero, and ends the string.
    let mut description = [0; KEY_PREFIX.len() + 2 * KeyId::SIZE + 2];
    write!(Formatter::new(&mut description), "{KEY_PREFIX}:{id}")
        .map_err(|_| Error::NameTooLong)?;
    let missing = |why| Error::Protected(Refusal::NoKey, why);
    let logon = (&raw mut bindings::key_type_logon).cast();
    // SAFETY: The type is static and the description is a C string. With no callout, nothing is
    // asked of user space.
    let found = from_err_ptr(unsafe {
        bindings::request_key_tag(logon, description.as_ptr(), null_mut(), null())
    });
    let found = found.map_err(|error| match error {
        _ if error == ENOMEM => Error::NoMemory,
        _ if error == EKEYEXPIRED || error == EKEYREVOKED => {
            missing("the key has expired or been revoked")
        }
        _ => missing("the key is not in the keyring"),
    })?;
    let lock = project!(mut found, .sem);
    // SAFETY: The key is referenced.
    unsafe { bindings::down_read(lock) };
    // SAFETY: The key is a `logon` key, and its semaphore is held.
    let payload = unsafe { bindings::user_key_payload_locked(found) };
    // SAFETY: Under the semaphore the payload is null or valid.
    let copied = match (!payload.is_null()).then(|| unsafe { (*payload).datalen }.into()) {
        None => Err(missing("the key has been revoked")),
        Some(KEY_LEN) => {
            let data = project!(payload, .data).cast();
            // SAFETY: The payload has that many bytes, and the semaphore is held.
            unsafe { key.as_mut_ptr().copy_from_nonoverlapping(data, KEY_LEN) };
            Ok(())
        }
        Some(_) => Err(Error::Protected(Refusal::WrongKey, "wrong key")),
    };
    // SAFETY: This task holds the semaphore for reading.
    unsafe { bindings::up_read(lock) };
    // SAFETY: The key is referenced, and the field is constant.
    let serial = unsafe { (*found).serial };
    // SAFETY: This gives up the reference of the search.
    unsafe { bindings::key_put(found) };
    copied.map(|()| serial)
}
