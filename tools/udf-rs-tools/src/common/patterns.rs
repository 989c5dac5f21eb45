// SPDX-License-Identifier: GPL-2.0

//! Shell patterns that choose files of a tree.

use super::lists;
use super::text::escape;
use anyhow::{anyhow, ensure, Result};
use clap::{Args, ValueHint};
use glob::{MatchOptions, Pattern};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Clone, Debug, Args)]
pub struct Exclusions {
    /// Leave out what matches this shell pattern, with all below it
    ///
    /// Without a slash the pattern is for a name at any depth, and with one for a path from the
    /// root. A slash at its end matches only directories, and ** any number of them.
    #[arg(long, value_name = "PATTERN", requires = "tree")]
    exclude: Vec<String>,
    /// Take patterns from the lines of this file, or - for standard input; # starts a comment line
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, requires = "tree")]
    exclude_from: Vec<PathBuf>,
}

impl Exclusions {
    pub fn load(&self, folder: Option<&Path>) -> Result<Patterns> {
        let mut patterns = Patterns::new(&self.exclude, folder)?;
        for file in &self.exclude_from {
            lists::each_line(file, |line| match line.starts_with('#') {
                true => Ok(()),
                false => patterns.add(line.trim_end(), folder),
            })?;
        }
        Ok(patterns)
    }
}

#[derive(Debug)]
struct Rule {
    text: String,
    /// As it is given, and without the folder's own path if it starts with that.
    forms: Vec<Pattern>,
    is_path: bool,
    is_directory: bool,
    has_matched: AtomicBool,
}

#[derive(Debug, Default)]
pub struct Patterns(Vec<Rule>);

impl Patterns {
    /// The patterns `texts`, for the tree at `folder`.
    pub fn new(texts: &[String], folder: Option<&Path>) -> Result<Self> {
        let mut this = Self::default();
        texts.iter().try_for_each(|text| this.add(text, folder))?;
        Ok(this)
    }

    fn add(&mut self, text: &str, folder: Option<&Path>) -> Result<()> {
        let quoted = format!("the pattern '{}'", escape(text));
        let trimmed = text.trim_end_matches('/');
        let is_path = trimmed.contains('/');
        let names = trimmed.split('/').filter(|name| !matches!(*name, "" | "."));
        let own = Vec::from_iter(names).join("/");
        ensure!(!own.is_empty(), "{quoted} names no file");
        let shorter = folder.and_then(|folder| lists::below(trimmed, folder));
        let forms = [Some(&*own), shorter.filter(|_| is_path)];
        let forms = forms.into_iter().flatten().map(Pattern::new);
        let forms = forms.collect::<Result<_, _>>();
        self.0.push(Rule {
            text: text.into(),
            forms: forms.map_err(|error| anyhow!("{quoted} is wrong: {}", error.msg))?,
            is_path,
            is_directory: text.ends_with('/'),
            has_matched: AtomicBool::new(false),
        });
        Ok(())
    }

    /// Whether any matches the file `name` in the directory whose path from the root is `parent`.
    pub fn matches(&self, parent: &str, name: &str, is_directory: bool) -> bool {
        const SHELL: MatchOptions = MatchOptions {
            case_sensitive: true,
            require_literal_separator: true,
            require_literal_leading_dot: false,
        };
        let mut is_matched = false;
        for rule in self.0.iter().filter(|it| is_directory || !it.is_directory) {
            let subject = match parent {
                _ if !rule.is_path => name,
                "" => name,
                _ => &format!("{parent}/{name}"),
            };
            // A name with brackets matches itself.
            let fits = |it: &Pattern| it.as_str() == subject || it.matches_with(subject, SHELL);
            if rule.forms.iter().any(fits) {
                rule.has_matched.store(true, Relaxed);
                is_matched = true;
            }
        }
        is_matched
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those that nothing has matched so far.
    pub fn idle(&self) -> impl Iterator<Item = &str> {
        let idle = self.0.iter().filter(|it| !it.has_matched.load(Relaxed));
        idle.map(|rule| &*rule.text)
    }
}
