// SPDX-License-Identifier: GPL-2.0

//! What the tools share for Secure UDF: keys, protected files and partitions, and packages.

pub mod keyring;
pub mod keys;
pub mod mounted;
pub mod offline;
pub mod package;
pub mod partition;
mod passphrase;
pub mod reencrypt;
pub mod rekey;

use anyhow::{ensure, Result};
use clap::ValueEnum;
use udf_core::format::secure::Algorithm;

/// The ciphers that can be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum CipherName {
    /// AES-256 in XTS mode
    Aes,
    /// Triple DES in CBC mode, as the standard names it
    #[value(name = "3des")]
    TripleDes,
    /// Single DES in CBC mode, which is broken
    Des,
}

/// The MACs that can be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum MacName {
    /// HMAC-SHA-256 of each 4 KiB, in a tree
    Hmac,
    /// The standard's triple DES MAC of the whole file
    #[value(name = "3des")]
    TripleDes,
    /// The same with single DES, which is broken
    Des,
}

fn single_des(allowed: bool) -> Result<Algorithm> {
    ensure!(allowed, "single DES is broken, and needs --force-des");
    Ok(Algorithm::Des)
}

impl CipherName {
    pub fn algorithm(self, force_des: bool) -> Result<Algorithm> {
        match self {
            Self::Aes => Ok(Algorithm::Aes256Xts),
            Self::TripleDes => Ok(Algorithm::TripleDes),
            Self::Des => single_des(force_des),
        }
    }
}

impl MacName {
    pub fn algorithm(self, force_des: bool) -> Result<Algorithm> {
        match self {
            Self::Hmac => Ok(Algorithm::HmacSha256),
            Self::TripleDes => Ok(Algorithm::TripleDes),
            Self::Des => single_des(force_des),
        }
    }
}

/// What `algorithm` is called in output.
pub fn algorithm_name(algorithm: Algorithm) -> &'static str {
    match algorithm {
        Algorithm::Des => "des-cbc",
        Algorithm::TripleDes => "3des-cbc",
        Algorithm::Aes256Xts => "aes-256-xts",
        Algorithm::HmacSha256 => "hmac-sha-256",
    }
}
