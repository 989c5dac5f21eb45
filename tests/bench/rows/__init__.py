# SPDX-License-Identifier: GPL-2.0
"""Each module here lists its rows in ROWS."""

from importlib import import_module
from pkgutil import iter_modules

from ..row import Row

_FIRST = ["data", "directories", "trees", "programs", "space", "memory", "iso9660"]


def discover() -> list[Row]:
    others = [module.name for module in iter_modules(__path__) if module.name not in _FIRST]
    return [row for name in _FIRST + others for row in import_module(f"{__name__}.{name}").ROWS]
