// SPDX-License-Identifier: GPL-2.0

//! Command lines, and the manual pages and completions that are made from them.

use anyhow::{anyhow, bail, Result};
use clap::{Command, Parser};
use clap_complete::Shell;
use std::io::{self, Write};
use std::process::exit;

/// In the text after the long help, this ends the notes and starts the examples.
const EXAMPLES: &str = "\nExamples:\n";

/// Parses the command line, and exits with `usage_status` if it is wrong.
///
/// For packagers, `PROGRAM --generate man|bash|zsh|fish` prints that file instead.
pub fn parse<T: Parser>(usage_status: i32) -> T {
    let arguments: Vec<_> = std::env::args_os().collect();
    if let [_, flag, kind] = &arguments[..] {
        if flag == "--generate" {
            match generate(T::command(), &kind.to_string_lossy(), &mut io::stdout()) {
                Ok(()) => exit(0),
                Err(error) => report(T::command().get_name(), &error),
            }
            exit(usage_status);
        }
    }
    T::try_parse_from(arguments).unwrap_or_else(|error| {
        let _ = error.print();
        exit(if error.use_stderr() { usage_status } else { 0 })
    })
}

/// Prints `error` with its causes on one line of standard error.
pub fn report(program: &str, error: &anyhow::Error) {
    let message = super::text::escape_controls(&format!("{error:#}"));
    let _ = writeln!(io::stderr(), "{program}: {message}");
}

/// Prints a warning on one line of standard error.
pub fn warn(program: &str, message: &str) {
    report(program, &anyhow!("warning: {message}"));
}

fn generate(mut command: Command, kind: &str, out: &mut dyn Write) -> Result<()> {
    let mut text = Vec::new();
    let name = command.get_name().to_owned();
    match (kind, kind.parse::<Shell>()) {
        ("man", _) => manual(command, &mut text)?,
        (_, Ok(shell)) => clap_complete::generate(shell, &mut command, name, &mut text),
        _ => bail!("--generate takes man, bash, zsh or fish"),
    }
    Ok(out.write_all(&text)?)
}

/// One page in section 8, with a section for each subcommand.
fn manual(command: Command, out: &mut Vec<u8>) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let page = clap_mangen::Man::new(command.clone()).section("8");
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_description_section(out)?;
    page.render_options_section(out)?;
    for verb in command.get_subcommands().filter(|verb| !verb.is_hide_set()) {
        writeln!(out, ".SH \"{} {}\"", command.get_name(), verb.get_name())?;
        let page = clap_mangen::Man::new(verb.clone());
        let mut text = Vec::new();
        page.render_synopsis_section(&mut text)?;
        page.render_description_section(&mut text)?;
        page.render_options_section(&mut text)?;
        let demoted = String::from_utf8_lossy(&text).replace("\n.SH ", "\n.SS ");
        out.write_all(demoted.as_bytes())?;
    }
    let after = command.get_after_long_help().map(ToString::to_string);
    let after = after.unwrap_or_default();
    let (notes, examples) = after.split_once(EXAMPLES).unwrap_or((&after, ""));
    if !notes.is_empty() {
        writeln!(out, ".SH NOTES")?;
        paragraphs(notes, out)?;
    }
    if !examples.is_empty() {
        writeln!(out, ".SH EXAMPLES")?;
        paragraphs(examples, out)?;
    }
    Ok(())
}

/// Writes `text` as roff. A line that is indented is a command.
fn paragraphs(text: &str, out: &mut Vec<u8>) -> io::Result<()> {
    for line in text.lines().filter(|line| !line.is_empty()) {
        let line = line.replace('\\', "\\e").replace('-', "\\-");
        let line = line.replace('\'', "\\(aq");
        match line.strip_prefix("  ") {
            Some(command) => writeln!(out, ".RS 4\n.EX\n\\&{command}\n.EE\n.RE")?,
            None => writeln!(out, ".PP\n\\&{line}")?,
        }
    }
    Ok(())
}
