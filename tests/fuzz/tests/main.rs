// SPDX-License-Identifier: GPL-2.0

//! What a stranger's volume can cost.

#![forbid(unsafe_code)]

mod crafted;
mod growth;
mod killing;
mod limits;
mod seeded;
