"""Let the gallery run the examples as a user would, and show the figures that they save."""

import shutil
from pathlib import Path
from typing import Any

from sphinx_gallery.scrapers import figure_rst


def saved_figure(block: Any, script: dict[str, Any], options: dict[str, Any]) -> str:
    """Move the figure that an example has saved into the gallery. Without one, the build fails."""
    target = next(script["image_path_iterator"])
    shutil.move(Path(script["src_file"]).with_suffix(".png"), target)
    return figure_rst([target], options["src_dir"])
