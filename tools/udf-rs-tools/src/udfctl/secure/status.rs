// SPDX-License-Identifier: GPL-2.0

//! `udfctl status`

use super::log::action_names;
use super::rule::describe;
use crate::secure::algorithm_name;
use crate::secure::mounted::{unless_refused, Mounted};
use anyhow::Result;
use clap::{Args, ValueHint};
use serde_json::{json, Value};
use std::io::{stdout, Write};
use std::path::PathBuf;
use udf_core::format::secure::{function, stream};
use udf_core::secure::{records, users, Seal};

/// Show how a file is protected
///
/// Prints the algorithms, the key, what is logged, the access rules and the licences of a file
/// or folder on a mounted Secure UDF volume, and why it is locked if it is. It needs no key.
#[derive(Args)]
pub struct Status {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also list the users that the volume's security streams name
    #[arg(long)]
    users: bool,
    /// The file or folder
    #[arg(value_hint = ValueHint::AnyPath)]
    path: PathBuf,
}

impl Status {
    pub fn run(&self) -> Result<()> {
        let fields = self.fields()?;
        let mut out = stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{:#}", Value::from_iter(fields))?);
        }
        for (name, value) in fields {
            let values = value.as_array().cloned().unwrap_or(vec![value]);
            for value in values.iter().filter(|value| !value.is_null()) {
                writeln!(
                    out,
                    "{name}={}",
                    value.as_str().map_or(value.to_string(), Into::into)
                )?;
            }
        }
        Ok(())
    }

    fn fields(&self) -> Result<Vec<(&'static str, Value)>> {
        let file = Mounted::at(&self.path);
        let (status, refusal) = file.status()?;
        let policy = status.policy;
        let functions = status.functions.get();
        let suite = policy.suite()?;
        let names = ["access-control", "privacy", "integrity", "logging"];
        let required = (0..32).filter(|bit| functions >> bit & 1 != 0);
        let required = required.map(|bit| {
            names
                .get(bit)
                .map_or(format!("bit-{bit}"), |&name| name.into())
        });
        let required = required.collect::<Vec<_>>().join(",");
        let logged = |actions, is_directory| {
            policy
                .logs()
                .then(|| action_names(actions, is_directory).join(","))
        };
        // Somebody who may not read the file is not shown these.
        let rules = (functions & function::ACCESS_CONTROL != 0)
            .then(|| unless_refused(file.access_rules()))
            .transpose()?;
        let rules: Vec<_> = rules
            .flatten()
            .iter()
            .flat_map(|all| all.iter().map(|rule| describe(&rule)))
            .collect();
        let licenses = match status.licenses.get() {
            0 => Vec::new(),
            _ => unless_refused(file.stream(&[stream::LICENSE, stream::LICENSE_SPACED]))?
                .unwrap_or_default(),
        };
        let licenses = records::split(&licenses)
            .flatten()
            .map(|record| hex::encode(&record[4..]));
        let key = unless_refused(file.key())?.flatten();
        let current = key.as_ref().filter(|key| !key.is_old());
        let mut fields = vec![
            (
                "requires",
                json!(if required.is_empty() {
                    "nothing"
                } else {
                    &required
                }),
            ),
            ("cipher", json!(suite.cipher.map(algorithm_name))),
            ("mac", json!(suite.mac.map(algorithm_name))),
            (
                "key",
                json!(key
                    .as_ref()
                    .and_then(super::likely_user)
                    .map(|id| id.to_string())),
            ),
            (
                "folder_key",
                json!(current.map(|key| key.status.key.to_string())),
            ),
            (
                "format",
                json!(key.as_ref().map(|key| if key.is_old() { 1 } else { 2 })),
            ),
            (
                "unfinished",
                json!(current
                    .filter(|key| key.has(Seal::CHANGING))
                    .map(|_| "a change of key or algorithm")),
            ),
            (
                "log_files",
                json!(logged(policy.file_strategy.get(), false)),
            ),
            (
                "log_directories",
                json!(logged(policy.directory_strategy.get(), true)),
            ),
            (
                "log_limit",
                json!(policy.logs().then_some(policy.log_limit.get())),
            ),
            ("rule", json!(rules)),
            ("license", json!(licenses.collect::<Vec<_>>())),
            ("locked", json!(refusal)),
        ];
        if self.users {
            fields.push((
                "user",
                json!(users::list(&file.stream(&[stream::USERS])?).collect::<Vec<_>>()),
            ));
        }
        Ok(fields)
    }
}
