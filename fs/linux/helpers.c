// SPDX-License-Identifier: GPL-2.0
/* Inline functions and macros, made callable. Rust sees them without the prefix. */

#include "bindings.h"

void udf_rs_helper_brelse(struct buffer_head *bh)
{
	brelse(bh);
}
