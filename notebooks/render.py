"""Runs the notebooks that are named, or else all, and writes them as pages in docs/notebooks."""

import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import ExecutePreprocessor
from PIL import Image

HERE = Path(__file__).parent
PAGES = HERE.parent / "docs" / "notebooks"
NEEDS_A_GPU = {"hosted_gpu"}


def render(name: str) -> None:
    notebook = nbformat.read(HERE / f"{name}.ipynb", 4)
    with tempfile.TemporaryDirectory() as folder:
        ExecutePreprocessor(timeout=None).preprocess(notebook, {"metadata": {"path": folder}})
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for output in cell.outputs:
            output.get("data", {}).pop("text/html", None)  # plain text reads well in a file too
    text, resources = MarkdownExporter().from_notebook_node(notebook)
    for old in PAGES.glob(f"{name}-*.png"):
        old.unlink()
    for number, (file, content) in enumerate(resources["outputs"].items(), 1):
        picture = Image.open(io.BytesIO(content)).convert("RGB")
        picture.quantize(256, Image.Quantize.FASTOCTREE).save(PAGES / f"{name}-{number}.png")
        text = text.replace(f"![png]({file})", f"![Figure {number}]({name}-{number}.png)")
    text = "\n".join(line.rstrip() for line in text.splitlines())
    while "\n\n\n" in text:
        text = text.replace("\n\n\n", "\n\n")
    (PAGES / f"{name}.md").write_text(
        f"{text.strip()}\n\nThe source is `notebooks/{name}.ipynb`.\n"
    )


if __name__ == "__main__":
    PAGES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or sorted({path.stem for path in HERE.glob("*.ipynb")} - NEEDS_A_GPU):
        print(name, flush=True)
        render(name)
