"""Run the examples of some Markdown pages, and write what they show below them.

python scripts/run_examples.py docs/*.md

A page is one script, and each ``python`` block is run like a notebook's cell. Its output goes in a
``text`` block, and a figure goes in the folder ``figures``. A block may give a warning only if the
page shows one there already, so a new example that should warn needs a ``text`` block with the word
"MMLRWarning" in it.
"""

import ast
import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import mmlr_bayes as mb
from mmlr_bayes._helpers.display import in_notebook
from mmlr_bayes.cli import main

EXAMPLE = re.compile(
    r"^(?P<block>```(?P<language>python|sh)\n(?P<code>(?:.*\n)*?)```\n)"
    r"(?:\n```text\n(?P<text>(?:.*\n)*?)```\n)?(?:\n!\[(?P<alt>.*)\]\(figures/.*\)\n)?",
    re.MULTILINE,
)


def run_cell(code, names, page):
    """Run some code, and return the value of its last line."""
    tree = ast.parse(code)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, page.name, "exec"), names)
    return last and eval(compile(ast.Expression(last.value), page.name, "eval"), names)


def show_warning(message, category, *_):
    """Put our warnings in the page. Those of other libraries depend on the installation."""
    text = textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="  ")
    print(text, file=sys.stdout if category is mb.MMLRWarning else sys.stderr)


def as_in_a_notebook(value):
    forms = in_notebook(value) if isinstance(value, pd.DataFrame) else None
    if forms:
        return forms["text/plain"]
    return value if isinstance(value, str) else repr(value)


def run_example(example, names, page):
    """Return what an example prints, and its figure."""
    printed, value = io.StringIO(), None
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        expected = "MMLRWarning" in (example["text"] or "")
        warnings.simplefilter("always" if expected else "error", mb.MMLRWarning)
        warnings.showwarning = show_warning
        if example["language"] == "python":
            value = run_cell(example["code"], names, page)
        for line in re.findall(r"^mmlr-bayes (.*)", example["code"].replace("\\\n", ""), re.M):
            if main(shlex.split(line)):
                raise RuntimeError(f"{page.name}: mmlr-bayes {line} failed.")
        if value is not None and not isinstance(value, Figure):
            print(as_in_a_notebook(value))
    text = "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")
    return text, value if isinstance(value, Figure) else None


def run_page(page):
    names, figures, began = {}, [], time.perf_counter()
    pd.set_option("display.width", 100, "display.max_columns", 20)

    def with_output(example):
        text, figure = run_example(example, names, page)
        result = example["block"] + (text and f"\n```text\n{text}\n```\n")
        if figure:
            figures.append(path := f"figures/{page.stem}-{len(figures) + 1}.png")
            (page.parent / "figures").mkdir(exist_ok=True)
            figure.savefig(page.parent / path, dpi=80, metadata={"Software": None})
            result += f"\n![{example['alt'] or 'The plot that this code draws'}]({path})\n"
        return result

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    return f"{page.name}: {time.perf_counter() - began:.0f} s"


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for line in pool.map(run_page, [Path(name).resolve() for name in sys.argv[1:]]):
            print(line, flush=True)
