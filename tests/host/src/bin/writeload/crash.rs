// SPDX-License-Identifier: GPL-2.0

//! Work whose every byte says where it belongs, and the check of what a power cut left of it.
//!
//! Each round replaces `document` by way of a synced copy, appends to `log`, moves a directory
//! and a file between `left` and `right`, and replaces a `junk` file that it never syncs.
//! A mark in the log of writes follows each promise.

use anyhow::{ensure, Context, Result};
use rustix::fs::{fadvise, Advice};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use udf_core::format::error::Error;
use udf_host_tests::writing::Mount;

const LOG: u32 = 1 << 20;
const TRAVELLER: u32 = 2 << 20;
const JUNK: u32 = 3 << 20;
const JUNK_FILES: u32 = 3;
const JUNK_LEN: usize = 300_000;
const RECORD_LEN: usize = 700;
const SIDES: [&str; 2] = ["left", "right"];
const TRAVELLERS: [&str; 2] = ["file", "folder/file"];

/// Words of `owner` and their own index.
fn pattern(owner: u32, len: usize) -> Vec<u8> {
    let words =
        (1..=len.div_ceil(8) as u32).map(|index| [owner.to_le_bytes(), index.to_le_bytes()]);
    words.collect::<Vec<_>>().as_flattened().as_flattened()[..len].to_vec()
}

fn document(round: u32) -> Vec<u8> {
    pattern(round, [40, 3000, 200, 70_000, 4096][round as usize % 5])
}

fn create(path: &Path, content: &[u8]) -> Result<File> {
    let mut file = File::create(path)?;
    file.write_all(content)?;
    Ok(file)
}

pub fn run(root: &Path, device: &str, rounds: u32) -> Result<()> {
    let mark = |what: &str, round: u32| {
        let mut command = Command::new("dmsetup");
        command.args(["message", device, "0", "mark", &format!("{what}{round}")]);
        ensure!(command.status()?.success(), "dmsetup failed");
        Ok(())
    };
    fs::create_dir_all(root.join("left/folder"))?;
    fs::create_dir(root.join("right"))?;
    for name in TRAVELLERS {
        create(&root.join("left").join(name), &pattern(TRAVELLER, 5000))?.sync_all()?;
    }
    let mut log = File::create(root.join("log"))?;
    for round in 1..=rounds {
        let junk = root.join(format!("junk{}", round % JUNK_FILES));
        if junk.exists() {
            fs::remove_file(&junk)?;
        }
        // This starts the writeback, so that it races with the commits.
        fadvise(
            create(&junk, &pattern(JUNK + round, JUNK_LEN))?,
            0,
            None,
            Advice::DontNeed,
        )?;

        create(&root.join("left/draft"), &document(round))?.sync_all()?;
        fs::rename(root.join("left/draft"), root.join("document"))?;
        if round % 2 == 1 {
            File::open(root)?.sync_all()?;
            mark("document", round)?;
        }
        let [to, from] = [round, round + 1].map(|side| root.join(SIDES[side as usize % 2]));
        for name in ["file", "folder"] {
            fs::rename(from.join(name), to.join(name))?;
        }
        let len = round as usize * RECORD_LEN;
        log.write_all(&pattern(LOG, len)[len - RECORD_LEN..])?;
        log.sync_data()?;
        mark("log", round)?;
    }
    Ok(())
}

/// The last round in which each kind of mark was made.
#[derive(Default)]
pub struct Promises {
    document: u32,
    log: u32,
}

impl Promises {
    pub fn note(&mut self, mark: &str) -> Result<()> {
        if let Some(round) = mark.strip_prefix("document") {
            self.document = round.parse()?;
        } else if let Some(round) = mark.strip_prefix("log") {
            self.log = round.parse()?;
        }
        Ok(())
    }

    pub fn check(&self, mount: &Mount) -> Result<()> {
        let get = |path: &str| match mount.get(path) {
            Err(Error::NotFound) => Ok(Vec::new()),
            content => content.with_context(|| path.to_owned()),
        };
        let found = get("document")?;
        let round = found.first_chunk().copied().map_or(0, u32::from_le_bytes);
        ensure!(round >= self.document, "the document is of round {round}");
        ensure!(
            round == 0 && found.is_empty() || found == document(round),
            "the document is torn"
        );

        let log = get("log")?;
        let synced = self.log as usize * RECORD_LEN;
        ensure!(
            log.starts_with(&pattern(LOG, synced)),
            "the log has lost synced records"
        );
        check_own_or_zero(&log, |owner| owner == LOG).context("log")?;
        for index in 0..JUNK_FILES {
            let is_own = |owner| owner > JUNK && (owner - JUNK) % JUNK_FILES == index;
            check_own_or_zero(&get(&format!("junk{index}"))?, is_own).context("junk")?;
        }
        for name in TRAVELLERS.into_iter().filter(|_| self.document > 0) {
            let copies = [
                get(&format!("left/{name}"))?,
                get(&format!("right/{name}"))?,
            ];
            ensure!(
                copies.contains(&pattern(TRAVELLER, 5000)),
                "{name} was lost in a move"
            );
        }
        Ok(())
    }
}

/// Every byte is zero, or what one acceptable owner wrote there.
fn check_own_or_zero(content: &[u8], is_own: impl Fn(u32) -> bool) -> Result<()> {
    let mut owners = content
        .chunks_exact(8)
        .map(|word| u32::from_le_bytes(word[..4].try_into().unwrap()));
    let owner = owners.find(|&owner| owner != 0).unwrap_or(0);
    ensure!(owner == 0 || is_own(owner), "it has the data of {owner:#x}");
    let expected = pattern(owner, content.len());
    let wrong = content
        .iter()
        .zip(expected)
        .position(|(&found, own)| found != own && found != 0);
    ensure!(wrong.is_none(), "it has other data at {wrong:?}");
    Ok(())
}
