"""An atlas in the browser. See docs/explorer.md."""
