"""`ppmt summarize`: from a table of pairs to means across units and recordings."""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import Any

from elephant_ppmt_adapters.basics.messages import collecting

from ..result.study import summarize as summarize_table
from ..result.summary import study_text
from .messages import in_flags, say
from .outputs import figure_target, is_image, save_figure, summary_target, table_text
from .spreadsheet import read_table


def summarize(args: argparse.Namespace) -> int:
    """Print the summary, and write its table and figure."""
    table = args.table and summary_target(args.table, args.overwrite)
    if args.plot and not is_image(args.plot):
        raise ValueError(f"--plot must end in .png, .pdf or .svg; got {args.plot.name}")
    figure = args.plot and figure_target(args.plot, args.overwrite)
    for target in filter(None, (table, figure)):
        target.check()
    with collecting() as notes:
        summary = summarize_table(read_table(args.file), by=args.by, over=args.over)
    for note in notes:
        say(f"ppmt: warning: {in_flags(note)}", sys.stderr)
    say(study_text(summary), sys.stdout)
    if table:
        with table.writing() as temporary:
            temporary.write_text(table_text([summary]), encoding="utf-8")
    if figure:
        save_figure(partial(_draw, summary), figure, [])
    return 0


def _draw(summary: Any, figure: Any) -> None:
    from .. import plots

    plots.summary(summary, figure=figure)
