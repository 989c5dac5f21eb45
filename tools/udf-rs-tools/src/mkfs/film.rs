// SPDX-License-Identifier: GPL-2.0

//! What players ask of a Blu-ray film (UDF 6.16.4).

use super::interleave;
use super::recipe::Recipe;
use super::selection::Selection;
use super::source::{Kind, NodeId, Opener, Source, ROOT};
use super::warnings::Warnings;
use anyhow::{bail, Context, Result};
use std::ops::Range;

/// The directories of the root that are reserved for a player.
const APPLICATIONS: [&str; 6] = ["BDMV", "BDAV", "BDAV1", "BDAV2", "BDAV3", "BDAV4"];

/// The content of a file that has no blocks of its own.
#[derive(Clone, Debug)]
pub struct Share {
    /// The file that has them.
    pub host: NodeId,
    /// The bytes of that file, in whole blocks.
    pub runs: Vec<Range<u64>>,
}

/// Whether `selection` has a player's directory.
pub fn is_in(selection: &Selection) -> Result<bool> {
    for name in APPLICATIONS {
        if selection.has_directory(name)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Marks the stream files, and lets the two views of a 3D film share their interleaved file.
pub fn arrange(source: &mut Source, recipe: &Recipe, warnings: &mut Warnings) -> Result<()> {
    let mut kinds = source.nodes.iter().map(|node| &node.kind);
    if let Some(link) = kinds.position(|kind| matches!(kind, Kind::Symlink(_))) {
        bail!(
            "{}: a Blu-ray video disc cannot hold a symbolic link",
            source.path(link)
        );
    }
    for application in APPLICATIONS {
        let top = source.find(ROOT, application);
        let Some(streams) = top.and_then(|top| source.find(top, "STREAM")) else {
            continue;
        };
        let views = clips(source, streams, ".m2ts");
        let interleaved = source
            .find(streams, "SSIF")
            .map(|it| clips(source, it, ".ssif"));
        let interleaved = interleaved.unwrap_or_default();
        for clip in views.iter().chain(&interleaved) {
            source.nodes[clip.node].annex_mut().is_real_time = true;
        }
        // ISO 9660 needs each file in one piece.
        for clip in interleaved
            .iter()
            .filter(|it| it.size > 0 && !recipe.bridge)
        {
            if !share(source, recipe, clip, &views).with_context(|| source.path(clip.node))? {
                let message = "it is not made of two .m2ts files, so it shares no blocks with them";
                warnings.add(message, || source.path(clip.node));
            }
        }
    }
    Ok(())
}

struct Clip {
    node: NodeId,
    stem: String,
    size: u64,
}

fn clips(source: &Source, directory: NodeId, extension: &str) -> Vec<Clip> {
    let links = source.links[source.nodes[directory].children()].iter();
    let clips = links.filter_map(|link| {
        let Kind::File(size) = source.nodes[link.node].kind else {
            return None;
        };
        let stem = link
            .name
            .to_ascii_lowercase()
            .strip_suffix(extension)?
            .into();
        Some(Clip {
            node: link.node,
            stem,
            size,
        })
    });
    clips.collect()
}

/// Finds the views of `both`. The base view has its number, and the other makes up its size.
fn share(source: &mut Source, recipe: &Recipe, both: &Clip, views: &[Clip]) -> Result<bool> {
    let is_free = |view: &&Clip| view.size > 0 && source.nodes[view.node].annex().share.is_none();
    let views: Vec<_> = views.iter().filter(is_free).collect();
    let Some(base) = views.iter().find(|view| view.stem == both.stem) else {
        return Ok(false);
    };
    let fits = |view: &&&Clip| view.node != base.node && base.size + view.size == both.size;
    for dependent in views.iter().filter(fits) {
        let mut opener = Opener::new(source);
        let whole = opener.open(both.node)?;
        // The dependent view comes first on a disc.
        let parts = [
            (opener.open(dependent.node)?, dependent.size),
            (opener.open(base.node)?, base.size),
        ];
        let Some(runs) = interleave::find(whole, parts, recipe.block_size)? else {
            continue;
        };
        for (view, runs) in [dependent, base].into_iter().zip(runs) {
            source.nodes[view.node].annex_mut().share = Some(Share {
                host: both.node,
                runs,
            });
        }
        return Ok(true);
    }
    Ok(false)
}
