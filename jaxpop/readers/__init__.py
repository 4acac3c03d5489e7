"""Ecologists' files. Nothing that is read is ever evaluated as code. See docs/data.md."""
