"""`epipool.fit` and what it returns. `import epipool` loads this, so slow imports wait."""
