"""`ppmt summarize`: from a table of pairs to means across units and recordings."""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import Any

from elephant_ppmt_adapters.basics.notes import collecting

from ..result.study import summarize as summarize_table
from ..result.summary import study_text
from .messages import say, warn
from .outputs import save_figure, save_table, summary_target, table_and_figure
from .spreadsheet import read_table


def summarize(args: argparse.Namespace) -> int:
    """Print the summary, and write its table and figure."""
    table, figure = table_and_figure(args, summary_target)
    with collecting() as notes:
        summary = summarize_table(read_table(args.file), by=args.by, over=args.over)
    warn(notes)
    say(study_text(summary), sys.stdout)
    if table:
        save_table([summary], table)
    if figure:
        save_figure(partial(_draw, summary), figure, [])
    return 0


def _draw(summary: Any, figure: Any) -> None:
    from .. import plots

    plots.summary(summary, figure=figure)
