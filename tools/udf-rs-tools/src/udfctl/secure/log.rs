// SPDX-License-Identifier: GPL-2.0

//! `udfctl log`

use super::members;
use crate::common::cli::report;
use crate::common::text::{date, escape, escape_path};
use crate::secure::mounted::{log_records, Mounted};
use crate::secure::rekey::Shape;
use anyhow::{ensure, Context, Result};
use clap::{Args, ValueHint};
use rustix::io::Errno;
use serde_json::json;
use std::io::{stdout, Write};
use std::path::{Path, PathBuf};
use udf_core::format::bytes;
use udf_core::format::charset::Utf8;
use udf_core::format::name::{dstring_characters, Units};
use udf_core::format::secure::{LogRecord, POSIX_ID};
use udf_core::format::time::Time;
use udf_core::secure::control::request;
use udf_core::secure::log::action::{self, OF_DIRECTORIES, OF_FILES};

/// The name of each action's bit, for a file and for a directory.
const ACTIONS: [(&str, &str); 17] = [
    ("protect", "protect"),
    ("unprotect", "unprotect"),
    ("read", "read"),
    ("write", "create"),
    ("", "remove"),
    ("", "rename"),
    ("truncate", ""),
    ("read-attributes", "read-attributes"),
    ("write-attributes", "write-attributes"),
    ("read-stream", "read-stream"),
    ("write-stream", "write-stream"),
    ("truncate-stream", "truncate-stream"),
    ("create-stream", "create-stream"),
    ("remove-stream", "remove-stream"),
    ("rename-stream", "rename-stream"),
    ("export", "export"),
    ("import", "import"),
];

/// What is logged.
#[derive(Clone, Copy, Debug, Default)]
pub struct Strategies {
    pub files: u32,
    pub directories: u32,
}

/// Parses a list of actions.
pub fn parse_actions(text: &str) -> Result<Strategies, String> {
    let mut all = Strategies::default();
    for word in text.split(',') {
        let named = |pick: fn(&(&'static str, &'static str)) -> &'static str| match word {
            "all" => u32::MAX,
            "default" => !action::READ_ATTRIBUTES,
            _ => ACTIONS
                .iter()
                .position(|names| pick(names) == word)
                .map_or(0, |bit| 1 << bit),
        };
        let files = named(|names| names.0) & OF_FILES;
        let directories = named(|names| names.1) & OF_DIRECTORIES;
        if files | directories == 0 {
            let known = [
                action_names(OF_FILES, false),
                vec!["create", "remove", "rename"],
            ];
            return Err(format!("the actions are {}", known.concat().join(", ")));
        }
        (all.files, all.directories) = (all.files | files, all.directories | directories);
    }
    Ok(all)
}

/// The names of the `actions`.
pub fn action_names(actions: u32, is_directory: bool) -> Vec<&'static str> {
    let set = (0..)
        .zip(ACTIONS)
        .filter(|(bit, _)| actions >> bit & 1 != 0);
    set.map(|(_, names)| if is_directory { names.1 } else { names.0 })
        .collect()
}

/// Show who has touched a file
///
/// Prints the access log, oldest first, one record on each line: the sequence number, the time
/// (UTC), the user ID, the actions, the file, and the name or volume that they concern. Only the
/// owner and an administrator can read a log. It fails, after printing, if the log has been
/// altered or its key is not there to check it.
#[derive(Args)]
pub struct Log {
    /// Show the logs of everything below a folder too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Print each record as a JSON object
    #[arg(long)]
    json: bool,
    /// Files and folders
    #[arg(required = true, value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
}

/// What a record's action dependent area names.
fn subject(actions: u32, area: &[u8]) -> Option<String> {
    if actions & (action::EXPORT | action::IMPORT) != 0 {
        return Some(escape(
            dstring_characters(area.get(..128)?).collect::<String>(),
        ));
    }
    let name = bytes::slice(area, 2, (*area.first()?).into()).ok()?;
    Some(escape(&*Units::parse(name)?.translate(&Utf8).0))
}

impl Log {
    pub fn run(&self) -> Result<()> {
        self.paths.iter().try_for_each(|path| {
            if self.recursive {
                self.show_all(path)
            } else {
                self.show(path)
            }
        })
    }

    fn show_all(&self, path: &Path) -> Result<()> {
        let mut failures = 0;
        for member in members(path, &mut failures)? {
            if member.shape == Shape::Special {
                continue;
            } else if let Err(error) = self.show(member.handle.file.path()) {
                report("udfctl", &error);
                failures += 1;
            }
        }
        ensure!(failures == 0, "{}: {failures} failed", escape_path(path));
        Ok(())
    }

    fn show(&self, path: &Path) -> Result<()> {
        let file = Mounted::at(path);
        let mut out = stdout().lock();
        let is_directory = path
            .metadata()
            .map_err(|error| file.explain(Errno::from_io_error(&error).unwrap_or(Errno::IO)))?
            .is_dir();
        let records = log_records(&file.log()?).with_context(|| file.name.clone())?;
        for record in &records {
            let fixed: LogRecord = bytes::load(record, 0).unwrap_or_default();
            let time = Time::from(fixed.time);
            let actions = fixed.action.get();
            let subject = subject(actions, &record[LogRecord::SIZE..]);
            let sequence = fixed.sequence.get();
            let actions = action_names(actions, is_directory);
            let is_posix = fixed.id_type.get() == POSIX_ID;
            if self.json {
                let who = if is_posix { "uid" } else { "user_index" };
                let line = json!({
                    "sequence": sequence,
                    "time": date(time),
                    who: fixed.id.get(),
                    "actions": actions,
                    "path": file.name,
                    "subject": subject,
                });
                writeln!(out, "{line}")?;
            } else {
                let who = format!("{}{}", if is_posix { "" } else { "#" }, fixed.id.get());
                let actions = actions.join(",");
                let subject = subject.unwrap_or_default();
                writeln!(
                    out,
                    "{sequence}\t{}\t{who}\t{actions}\t{}\t{subject}",
                    date(time),
                    file.name
                )?;
            }
        }
        if records.is_empty() {
            file.status().map(drop)
        } else {
            file.get(request::LOG)
                .map(drop)
                .context("the log is not verified")
        }
    }
}
