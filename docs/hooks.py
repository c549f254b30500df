"""MkDocs hooks: formulas become MathML, and the files beside docs/ that it links to join it."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
BESIDE = "models/*.*", "solvers/*.*", "CHANGELOG.md"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for path in (path for pattern in BESIDE for path in sorted(ROOT.glob(pattern))):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository, where docs/ is one level down."""
    markdown = re.sub(r"\]\(((?:\.\./)*)docs/", r"](\1", markdown)
    return re.sub(r"\]\(\.\./((?:\.\./)*(?:models/|solvers/|CHANGELOG))", r"](\1", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """A browser typesets MathML itself, so the site needs no script from elsewhere for it."""

    def typeset(found: re.Match[str]) -> str:
        if found[1] == "span":
            return convert(html.unescape(found[2]))
        formula = convert(html.unescape(found[2]), display="block")
        return f'<div style="overflow-x: auto; padding: .4em 0">{formula}</div>'

    # MkDocs leaves a notebook's links as they are.
    content = re.sub(r'(href="[\w/-]+)\.md\b', r"\1.html", content)
    return FORMULA.sub(typeset, content)
