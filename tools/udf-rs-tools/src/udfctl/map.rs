// SPDX-License-Identifier: GPL-2.0

//! `udfctl map`

use super::files::{byte_ranges, Extras, Files, Found, UdfFiles, Walker, STDERR};
use super::source::{Opened, Source};
use crate::common::text::human_size;
use crate::reader::claims;
use crate::reader::survey::Survey;
use crate::reader::volume::disk::Side;
use crate::reader::volume::Volume;
use crate::reader::Report;
use anyhow::Result;
use clap::{value_parser, Args};
use rangemap::RangeMap;
use std::collections::BTreeMap;
use std::io::{stdout, Write};
use std::ops::Range;
use udf_core::format::address::Block;
use udf_core::format::volume::RECOGNITION_OFFSET;
use udf_core::iso9660::descriptors::DescriptorSet;
use udf_core::iso9660::layout::SECTOR;
use udf_core::iso9660::Iso;

const COLUMNS: u64 = 64;

/// Draw what lies where on a volume
///
/// Each character stands for an equal part of the device, and shows the first thing in the legend
/// that lies there, so that small structures stay visible.
#[derive(Args)]
pub struct Map {
    /// The most lines of the picture
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u64).range(1..=10_000))]
    rows: u64,
    #[command(flatten)]
    source: Source,
}

/// What a range holds. An earlier one hides a later one in the picture.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Use {
    Descriptors,
    Tables,
    Mirror,
    Names,
    Data,
    Other,
    Free,
    Outside,
}

impl Use {
    fn legend(self) -> (char, &'static str) {
        match self {
            Self::Descriptors => ('V', "volume descriptors, anchors, boot extents and spares"),
            Self::Tables => ('T', "file sets, space records and other tables"),
            Self::Mirror => ('m', "the metadata mirror"),
            Self::Names => ('D', "directories and file entries"),
            Self::Data => ('#', "file data"),
            Self::Other => ('?', "other allocated blocks"),
            Self::Free => ('.', "free or unused"),
            Self::Outside => ('_', "no part of this hierarchy"),
        }
    }
}

/// The use of each byte of a device.
struct Canvas {
    uses: RangeMap<u64, Use>,
    size: u64,
}

impl Map {
    pub fn run(&self) -> Result<()> {
        self.source.read(|opened| {
            let (canvas, block, walked) = match opened {
                Opened::Udf(volume, _) => {
                    let block = volume.disk.medium.block_size;
                    let mut canvas = Canvas::new(volume.disk.medium.device.size());
                    let files = canvas.paint_udf(*volume)?;
                    let walked = canvas.paint_files(&files);
                    (canvas, block, walked)
                }
                Opened::Iso(iso) => {
                    let mut canvas = Canvas::new(iso.device().size());
                    canvas.paint_iso(&iso)?;
                    let walked = canvas.paint_files(&*iso);
                    (canvas, iso.block_size(), walked)
                }
            };
            canvas.draw(block.get().into(), self.rows)?;
            walked
        })
    }
}

impl Canvas {
    fn new(size: u64) -> Self {
        let uses = RangeMap::from([(0..size.max(1), Use::Outside)]);
        Self { uses, size }
    }

    fn paint(&mut self, ranges: impl IntoIterator<Item = Range<u64>>, what: Use) {
        let inside = ranges.into_iter().map(|it| it.start..it.end.min(self.size));
        let inside = inside.filter(|range| !range.is_empty());
        self.uses.extend(inside.map(|range| (range, what)));
    }

    /// Paints all but the files.
    fn paint_udf<'a>(&mut self, volume: Volume<'a>) -> Result<UdfFiles<'a>> {
        let survey = Survey::run(volume, Report::default())?;
        let disk = &survey.volume.disk;
        let claims = &survey.claims;
        let mut paint = |keys: &Range<u64>, side, what| {
            let at = claims::address(keys.start);
            let count = keys.end - keys.start;
            self.paint(byte_ranges(disk, at, count as u32, side), what);
        };
        // A metadata partition is painted over the file that holds it.
        for is_direct in [true, false] {
            let partitions = survey.records.iter().zip(&disk.partitions);
            for (record, _) in partitions.filter(|(_, own)| own.is_direct() == is_direct) {
                let whole = claims::whole(disk, record.partition);
                if let Some((_, vat)) = disk.vat().filter(|_| is_direct) {
                    paint(&whole, Side::Main, Use::Free);
                    paint(
                        &claims::span(vat.host.at(Block(0)), vat.next),
                        Side::Main,
                        Use::Other,
                    );
                } else if disk.vat().is_none() {
                    paint(&whole, Side::Main, Use::Free);
                }
                let leaked = record.leaked(disk, claims).into_iter();
                let leaked = leaked.map(|run| record.span(run));
                for keys in leaked.chain(claims::within(&claims.used, &whole)) {
                    paint(&keys, Side::Main, Use::Other);
                }
                for (keys, _) in claims
                    .system
                    .iter()
                    .filter(|it| whole.contains(&it.0.start))
                {
                    paint(keys, Side::Main, Use::Tables);
                }
                if disk.is_mirrored(record.partition) {
                    paint(&whole, Side::Mirror, Use::Mirror);
                }
            }
        }
        let size = disk.medium.block_size;
        let structures = survey.volume.structures.iter();
        let bytes = structures.map(|(span, _)| size.bytes(span.start)..size.bytes(span.end));
        self.paint(bytes, Use::Descriptors);
        let extras = Extras {
            streams: true,
            ..Extras::default()
        };
        UdfFiles::new(survey.volume, extras)
    }

    fn paint_iso(&mut self, iso: &Iso) -> Result<()> {
        let size = iso.block_size();
        for described in DescriptorSet::read(iso.device(), iso.options())?.0.iter() {
            let at = described.sector * SECTOR;
            let own = &described.descriptor;
            let len = size.bytes(size.blocks_for(own.path_table_size.get()));
            let tables = [
                own.path_table.get(),
                u32::from_be_bytes(own.other_path_tables[1]),
            ];
            let tables = tables.map(|block| size.bytes(block).max(RECOGNITION_OFFSET));
            self.paint(tables.map(|start| start..start + len), Use::Tables);
            self.paint(Some(at..at + SECTOR), Use::Descriptors);
        }
        Ok(())
    }

    fn paint_files(&mut self, files: &dyn Files) -> Result<()> {
        let mut paint = |walker: &mut Walker, found: &Found| {
            let footprint = walker.check(&found.path, files.footprint(found.id));
            let footprint = footprint.unwrap_or_default();
            let content = if found.is_directory() {
                Use::Names
            } else {
                Use::Data
            };
            self.paint(footprint.content, content);
            self.paint(footprint.entry, Use::Names);
            Ok(())
        };
        let mut walker = Walker::new(files, STDERR);
        let root = walker.find("/".as_ref())?;
        paint(&mut walker, &root)?;
        walker.descend(&root, paint)?;
        walker.finish()
    }

    fn draw(&self, block: u64, rows: u64) -> Result<()> {
        let mut out = stdout().lock();
        let cell = self.size.div_ceil(rows * COLUMNS * block).max(1) * block;
        let symbol = |start: u64| {
            let here = self
                .uses
                .overlapping(start..start + cell)
                .map(|(_, &what)| what);
            here.min().unwrap_or(Use::Outside).legend().0
        };
        writeln!(
            out,
            "{:>10}  each character is {}",
            "sector",
            human_size(cell)
        )?;
        for row in (0..self.size).step_by((cell * COLUMNS) as usize) {
            let cells = (row..self.size.min(row + cell * COLUMNS)).step_by(cell as usize);
            writeln!(
                out,
                "{:>10}  {}",
                row / block,
                String::from_iter(cells.map(symbol))
            )?;
        }
        let mut totals = BTreeMap::new();
        for (range, &what) in self.uses.iter() {
            *totals.entry(what).or_default() += range.end - range.start;
        }
        writeln!(out)?;
        for (what, total) in totals {
            let (symbol, meaning) = what.legend();
            writeln!(out, "{:>10}  {symbol}  {meaning}", human_size(total))?;
        }
        Ok(())
    }
}
