"""A MkDocs hook that keeps the site self-contained: it loads nothing, and its search works from the disk."""

import json
import logging
import re
from pathlib import Path
from typing import Any

_LOADED = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)"')
# A page that was opened from the disk may start a worker only from a blob.
_WORKER = """if (location.protocol === "file:") {{
  const source = URL.createObjectURL(new Blob([{source}]));
  window.Worker = class extends Worker {{ constructor() {{ super(source); }} }};
}}
"""


def on_post_page(output: str, page: Any, **_: Any) -> None:
    for address in _LOADED.findall(output):
        logging.getLogger("mkdocs.hooks").warning("%s loads %s from outside", page.file.src_uri, address)


def on_post_build(config: Any) -> None:
    site = Path(config.site_dir)
    (search,) = site.glob("assets/javascripts/workers/search.*.js")
    script = _WORKER.format(source=json.dumps(search.read_text(encoding="utf-8")))
    (site / config.extra["polyfills"][0]).write_text(script, encoding="utf-8")
